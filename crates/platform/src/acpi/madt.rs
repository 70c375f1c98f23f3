//! The MADT: the machine's CPUs and IOAPICs, and how ISA interrupts reach them.

use alloc::vec::Vec;

use super::{Defect, Error, Tables};
use crate::bytes::Fields;

const NAME: &[u8; 4] = b"APIC";
const FIRST_ENTRY: usize = 44;

const LOCAL_APIC: u8 = 0;
const IOAPIC: u8 = 1;
const SOURCE_OVERRIDE: u8 = 2;
const LOCAL_X2APIC: u8 = 9;

const CPU_ENABLED: u32 = 1 << 0;
const ACTIVE_LOW: u16 = 0b11;
const LEVEL_TRIGGERED: u16 = 0b11 << 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IoApic {
    pub id: u8,
    pub address: u64,
    pub first_gsi: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IsaLine {
    pub irq: u8,
    pub gsi: u32,
    pub level_triggered: bool,
    pub active_low: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Madt {
    /// The enabled CPUs, each once, in firmware's order.
    pub apic_ids: Vec<u32>,
    pub ioapics: Vec<IoApic>,
    pub overrides: Vec<IsaLine>,
}

impl Madt {
    pub(super) fn read(tables: &Tables, warnings: &mut Vec<Error>) -> Result<Self, Error> {
        Self::parse(tables.find(NAME).ok_or(Defect::Missing.of(NAME))?, warnings)
    }

    pub fn parse(table: &[u8], warnings: &mut Vec<Error>) -> Result<Self, Error> {
        let mut madt = Self::default();
        let mut offset = FIRST_ENTRY;
        while offset < table.len() {
            let length = usize::from(table.u8_at(offset + 1));
            let entry = table.get(offset..offset + length);
            let entry = entry.filter(|_| length >= minimum_length(table[offset]));
            let entry = entry.ok_or(Defect::EntryLength { offset, length }.of(NAME))?;
            warnings.extend(madt.add(entry).err().map(|defect| defect.of(NAME)));
            offset += length;
        }
        if madt.apic_ids.is_empty() {
            return Err(Defect::NoCpu.of(NAME));
        }
        Ok(madt)
    }

    /// Where an ISA interrupt arrives.
    pub fn isa_line(&self, irq: u8) -> IsaLine {
        let line = self.overrides.iter().find(|line| line.irq == irq);
        line.copied().unwrap_or(IsaLine { irq, gsi: irq.into(), ..IsaLine::default() })
    }

    /// The APIC ID of each CPU by its number in a scenario: the boot CPU is 0, and the others
    /// follow in firmware's order, as they do in Linux.
    pub fn cpus_from(&self, boot_apic_id: u32) -> Vec<u32> {
        let others = self.apic_ids.iter().filter(|&&id| id != boot_apic_id);
        [boot_apic_id].into_iter().chain(others.copied()).collect()
    }

    fn add(&mut self, entry: &[u8]) -> Result<(), Defect> {
        match entry.u8_at(0) {
            // All ones is the broadcast address, which firmware uses for an empty socket.
            LOCAL_APIC if entry.u8_at(3) != u8::MAX => {
                self.add_cpu(entry.u8_at(3).into(), entry.u32_at(4))?;
            }
            LOCAL_X2APIC if entry.u32_at(4) != u32::MAX => {
                self.add_cpu(entry.u32_at(4), entry.u32_at(8))?;
            }
            IOAPIC => {
                let address = entry.u32_at(4).into();
                if address == 0 || address % 16 != 0 {
                    return Err(Defect::NoAddress);
                }
                if self.ioapics.iter().any(|known| known.address == address) {
                    return Err(Defect::DuplicateIoApic(address));
                }
                self.ioapics.push(IoApic {
                    id: entry.u8_at(2),
                    address,
                    first_gsi: entry.u32_at(8),
                });
            }
            SOURCE_OVERRIDE => self.overrides.push(IsaLine {
                irq: entry.u8_at(3),
                gsi: entry.u32_at(4),
                level_triggered: entry.u16_at(8) & LEVEL_TRIGGERED == LEVEL_TRIGGERED,
                active_low: entry.u16_at(8) & ACTIVE_LOW == ACTIVE_LOW,
            }),
            _ => {}
        }
        Ok(())
    }

    fn add_cpu(&mut self, apic_id: u32, flags: u32) -> Result<(), Defect> {
        if flags & CPU_ENABLED != 0 {
            if self.apic_ids.contains(&apic_id) {
                return Err(Defect::DuplicateCpu(apic_id));
            }
            self.apic_ids.push(apic_id);
        }
        Ok(())
    }
}

fn minimum_length(entry_type: u8) -> usize {
    match entry_type {
        LOCAL_APIC => 8,
        IOAPIC => 12,
        SOURCE_OVERRIDE => 10,
        LOCAL_X2APIC => 16,
        _ => 2,
    }
}
