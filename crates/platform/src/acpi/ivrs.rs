//! The IVRS: where AMD's IOMMUs are, and which devices each one serves (AMD I/O Virtualization
//! Technology specification, section 5.2).
//!
//! Only PCI segment 0 is read. A device is named by its requester ID.

use alloc::vec::Vec;
use core::ops::{Range, RangeInclusive};

use super::{Defect, Error, Tables, dmar::split};
use crate::PAGE;
use crate::bytes::Fields;

const NAME: &[u8; 4] = b"IVRS";
const FIRST_BLOCK: usize = 48;
const SHORTEST_BLOCK: usize = 24;
const REGISTERS_SIZE: u64 = 0x4000;

/// Kinds of IVHD block, newest first, each with the offset of its first device entry. Firmware
/// describes every unit once in each kind that it knows. Kind 0x40 adds only devices outside PCI.
const HARDWARE_BLOCKS: [(u8, usize); 2] = [(0x11, 40), (0x10, 24)];
// Kinds of IVMD block.
const MEMORY_OF_ALL: u8 = 0x20;
const MEMORY_OF_ONE: u8 = 0x21;
const MEMORY_OF_RANGE: u8 = 0x22;

// Kinds of device entry. Those from 0x40 on have eight bytes.
const ALL: u8 = 0x01;
const SELECT: [u8; 3] = [0x02, 0x42, 0x46];
const START_OF_RANGE: [u8; 3] = [0x03, 0x43, 0x47];
const END_OF_RANGE: u8 = 0x04;
const SPECIAL: u8 = 0x48;
const SPECIAL_IOAPIC: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unit {
    pub registers: Range<u64>,
    /// What firmware recommends for the control register.
    pub flags: u8,
    devices: Vec<RangeInclusive<u16>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IoApic {
    /// As in the MADT.
    pub id: u8,
    pub requester: u16,
    /// The SysMgt field that its device table entry needs, for the chipset's power messages.
    pub system_management: u8,
}

/// Memory that firmware goes on using through some devices.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnityRange {
    /// Whole pages.
    pub range: Range<u64>,
    pub devices: RangeInclusive<u16>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ivrs {
    pub units: Vec<Unit>,
    pub ioapics: Vec<IoApic>,
    pub unity_ranges: Vec<UnityRange>,
}

impl Ivrs {
    /// `None` if the board has no such table.
    pub fn read(tables: &Tables) -> Option<Result<Self, Error>> {
        Some(Self::parse(tables.find(NAME)?).map_err(|defect| defect.of(NAME)))
    }

    pub fn parse(table: &[u8]) -> Result<Self, Defect> {
        let length_of = |block: &[u8]| usize::from(block.u16_at(2));
        let blocks = split(table, 0, FIRST_BLOCK, SHORTEST_BLOCK, length_of)?;
        let is_there = |(kind, _): &(u8, usize)| blocks.iter().any(|(_, block)| block[0] == *kind);
        let (kind, first_entry) =
            HARDWARE_BLOCKS.into_iter().find(is_there).ok_or(Defect::NoAddress)?;
        let mut ivrs = Self::default();
        for (offset, block) in blocks {
            const SEGMENT_OF_UNIT: usize = 16;
            let (first, last) = (block.u16_at(4), block.u16_at(6));
            match block[0] {
                MEMORY_OF_ALL => ivrs.add_memory(block, 0..=u16::MAX)?,
                MEMORY_OF_ONE => ivrs.add_memory(block, first..=first)?,
                MEMORY_OF_RANGE => ivrs.add_memory(block, first..=last)?,
                other if other == kind && block.u16_at(SEGMENT_OF_UNIT) == 0 => {
                    let length_of = |entry: &[u8]| if entry[0] < 0x40 { 4 } else { 8 };
                    ivrs.add_unit(block, split(block, offset, first_entry, 4, length_of)?)?;
                }
                _ => {}
            }
        }
        if ivrs.units.is_empty() { Err(Defect::NoAddress) } else { Ok(ivrs) }
    }

    fn add_unit(&mut self, block: &[u8], entries: Vec<(usize, &[u8])>) -> Result<(), Defect> {
        let start = block.u64_at(8);
        let is_sound = start != 0 && start.is_multiple_of(REGISTERS_SIZE);
        let end =
            start.checked_add(REGISTERS_SIZE).filter(|_| is_sound).ok_or(Defect::NoAddress)?;
        let (mut devices, mut first) = (Vec::new(), None);
        for (_, entry) in entries {
            let device = entry.u16_at(1);
            match entry[0] {
                ALL => devices.push(0..=u16::MAX),
                kind if SELECT.contains(&kind) => devices.push(device..=device),
                kind if START_OF_RANGE.contains(&kind) => first = Some(device),
                END_OF_RANGE => devices.extend(first.take().map(|first| first..=device)),
                SPECIAL if entry.u8_at(7) == SPECIAL_IOAPIC => self.ioapics.push(IoApic {
                    id: entry.u8_at(4),
                    requester: entry.u16_at(5),
                    system_management: entry.u8_at(3) >> 4 & 0b11,
                }),
                _ => {}
            }
        }
        self.units.push(Unit { registers: start..end, flags: block[1], devices });
        Ok(())
    }

    fn add_memory(&mut self, block: &[u8], devices: RangeInclusive<u16>) -> Result<(), Defect> {
        const SEGMENT: usize = 8;
        let (start, length) = (block.u64_at(16), block.u64_at(24));
        let end = start.checked_add(length).and_then(|end| end.checked_next_multiple_of(PAGE));
        let range = start / PAGE * PAGE..end.ok_or(Defect::NoAddress)?;
        if length != 0 && block.u16_at(SEGMENT) == 0 {
            self.unity_ranges.push(UnityRange { range, devices });
        }
        Ok(())
    }

    /// The index of the unit that serves a device.
    pub fn unit_of(&self, device: u16) -> Option<usize> {
        self.units.iter().position(|unit| unit.devices.iter().any(|it| it.contains(&device)))
    }
}
