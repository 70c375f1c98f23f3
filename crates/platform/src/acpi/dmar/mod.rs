//! The DMAR: where the IOMMUs are, and which devices each one serves (VT-d specification, chapter 8).
//!
//! Only PCI segment 0 is read. A device is named by its requester ID.

use alloc::vec::Vec;
use core::ops::{Range, RangeInclusive};

use super::{Defect, Error, Tables};
use crate::PAGE;
use crate::bytes::Fields;

const NAME: &[u8; 4] = b"DMAR";
const FLAGS: usize = 37;
const FIRST_ENTRY: usize = 48;
const INTERRUPT_REMAPPING: u8 = 1 << 0;
const X2APIC_OPT_OUT: u8 = 1 << 1;

/// Kinds of entry, and the offset of each kind's first scope.
const UNIT: (u16, usize) = (0, 16);
const RESERVED_MEMORY: (u16, usize) = (1, 24);
const INCLUDES_ALL_OTHERS: u8 = 1 << 0;

/// Kinds of scope.
const ENDPOINT: u8 = 1;
const BRIDGE: u8 = 2;
const IOAPIC: u8 = 3;
const FIRST_STEP: usize = 6;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scope(Vec<RangeInclusive<u16>>);

impl Scope {
    pub fn contains(&self, device: u16) -> bool {
        self.0.iter().any(|devices| devices.contains(&device))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unit {
    pub registers: Range<u64>,
    scope: Scope,
    pub includes_all_others: bool,
}

/// Memory that firmware goes on using through some devices.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReservedMemory {
    /// Whole pages.
    pub range: Range<u64>,
    pub scope: Scope,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dmar {
    pub interrupt_remapping: bool,
    pub units: Vec<Unit>,
    pub reserved: Vec<ReservedMemory>,
    /// The ID of each IOAPIC in the MADT, and its requester ID.
    pub ioapics: Vec<(u8, u16)>,
}

/// The secondary and subordinate bus of a bridge, if it is there.
pub type BusesBehind<'a> = &'a dyn Fn(u16) -> Option<RangeInclusive<u8>>;

/// The flag means something only beside that for interrupt remapping.
pub(super) fn opts_out_of_x2apic(table: &[u8]) -> bool {
    let both = INTERRUPT_REMAPPING | X2APIC_OPT_OUT;
    table.u8_at(FLAGS) & both == both
}

impl Dmar {
    pub fn read(tables: &Tables, buses: BusesBehind) -> Result<Self, Error> {
        let table = tables.find(NAME).ok_or(Defect::Missing);
        (table.and_then(|table| Self::parse(table, buses))).map_err(|defect| defect.of(NAME))
    }

    pub fn parse(table: &[u8], buses: BusesBehind) -> Result<Self, Defect> {
        let mut dmar = Self {
            interrupt_remapping: table.u8_at(FLAGS) & INTERRUPT_REMAPPING != 0,
            ..Self::default()
        };
        let length_of = |entry: &[u8]| usize::from(entry.u16_at(2));
        for (offset, entry) in split(table, 0, FIRST_ENTRY, 4, length_of)? {
            let mut kinds = [UNIT, RESERVED_MEMORY].into_iter();
            let (kind, segment) = (kinds.find(|k| k.0 == entry.u16_at(0)), entry.u16_at(6));
            let (Some(kind), 0) = (kind, segment) else {
                continue;
            };
            let length_of = |scope: &[u8]| usize::from(scope.u8_at(1));
            let mut scope = Scope::default();
            for (_, part) in split(entry, offset, kind.1, FIRST_STEP + 2, length_of)? {
                dmar.add_to_scope(&mut scope, part, buses);
            }
            let start = entry.u64_at(8);
            if kind == UNIT {
                let size = PAGE << (entry.u8_at(5) & 0xf);
                let end = start.checked_add(size).ok_or(Defect::NoAddress)?;
                if start == 0 || start % PAGE != 0 {
                    return Err(Defect::NoAddress);
                }
                dmar.units.push(Unit {
                    registers: start..end,
                    scope,
                    includes_all_others: entry.u8_at(4) & INCLUDES_ALL_OTHERS != 0,
                });
            } else {
                let end = (entry.u64_at(16) | (PAGE - 1)).checked_add(1);
                let range = start / PAGE * PAGE..end.ok_or(Defect::NoAddress)?;
                dmar.reserved.push(ReservedMemory { range, scope });
            }
        }
        if dmar.units.is_empty() { Err(Defect::NoAddress) } else { Ok(dmar) }
    }

    /// A device scope whose path leads through a missing bridge is skipped.
    fn add_to_scope(&mut self, scope: &mut Scope, part: &[u8], buses: BusesBehind) -> Option<()> {
        let (mut bus, mut device) = (Some(part.u8_at(5)), 0);
        for &[slot, function] in part[FIRST_STEP..].as_chunks().0 {
            device = u16::from_be_bytes([bus?, slot << 3 | function & 7]);
            bus = buses(device).map(|behind| *behind.start());
        }
        match part.u8_at(0) {
            ENDPOINT => scope.0.push(device..=device),
            BRIDGE => {
                let (first, last) = buses(device)?.into_inner();
                let behind = u16::from_be_bytes([first, 0])..=u16::from_be_bytes([last, 0xff]);
                scope.0.extend([device..=device, behind]);
            }
            IOAPIC => self.ioapics.push((part.u8_at(4), device)),
            _ => {}
        }
        Some(())
    }

    /// The index of the unit that serves a device.
    pub fn unit_of(&self, device: u16) -> Option<usize> {
        let named = self.units.iter().position(|u| u.scope.contains(device));
        named.or_else(|| self.units.iter().position(|u| u.includes_all_others))
    }
}

/// The records of `bytes` from `offset` on, each with its offset in the table. `bytes` itself lies at
/// `base` there.
pub(super) fn split(
    bytes: &[u8],
    base: usize,
    mut offset: usize,
    shortest: usize,
    length_of: impl Fn(&[u8]) -> usize,
) -> Result<Vec<(usize, &[u8])>, Defect> {
    let defect = |offset, length| Defect::EntryLength { offset, length };
    let mut rest = bytes.get(offset..).ok_or(defect(base, bytes.len()))?;
    let mut records = Vec::new();
    while !rest.is_empty() {
        let length = length_of(rest);
        let parts = rest.split_at_checked(length).filter(|_| length >= shortest);
        let (record, after) = parts.ok_or(defect(base + offset, length))?;
        records.push((base + offset, record));
        (rest, offset) = (after, offset + length);
    }
    Ok(records)
}

#[cfg(test)]
mod tests;
