//! Finds the root pointer, and from it every table.

use alloc::vec::Vec;

use super::{Defect, Error, Signature};
use crate::FirmwareMemory;
use crate::bytes::Fields;
use crate::memory_map::{Kind, MemoryMap};

pub(super) const HEADER_SIZE: usize = 36;
const MAX_TABLE_SIZE: usize = 16 << 20;

const RSDP_SIGNATURE: &[u8] = b"RSD PTR ";
const RSDP_V1_SIZE: usize = 20;
const RSDP_V2_SIZE: usize = 36;
const RSDP_REVISION: usize = 15;
const RSDP_RSDT: usize = 16;
const RSDP_XSDT: usize = 24;

/// Searches for the root pointer where a BIOS puts it, then among the ACPI tables. UEFI keeps it
/// there, and Multiboot 1 has no way to pass it on.
pub fn find_rsdp<'a>(memory: &impl FirmwareMemory<'a>, map: &MemoryMap) -> Option<&'a [u8]> {
    const EBDA_SEGMENT: u64 = 0x40e;
    const BIOS_AREA: (u64, usize) = (0xe_0000, 0x2_0000);

    let search = |(address, length), step| {
        let area = memory.bytes(address, length)?;
        let candidates = (0..length).step_by(step).map(|offset| &area[offset..]);
        let mut signed = candidates.filter(|bytes| bytes.starts_with(RSDP_SIGNATURE));
        signed.find(|bytes| check_rsdp(bytes).is_ok())
    };
    let ebda = u64::from(memory.bytes(EBDA_SEGMENT, 2)?.u16_at(0)) << 4;
    let from_bios = search((ebda, 1024), 16).or_else(|| search(BIOS_AREA, 16));
    from_bios.or_else(|| {
        let areas = [Kind::AcpiTables, Kind::AcpiNvs].map(|kind| map.of_kind(kind));
        let mut areas = areas.iter().flat_map(|set| set.iter().rev());
        areas.find_map(|area| search((area.start, (area.end - area.start) as usize), 4))
    })
}

fn check_rsdp(rsdp: &[u8]) -> Result<(), Defect> {
    if !rsdp.starts_with(RSDP_SIGNATURE) {
        return Err(Defect::WrongSignature(Signature(rsdp.array_at(0))));
    }
    let first_part = rsdp.get(..RSDP_V1_SIZE);
    check_sum(first_part.ok_or(Defect::Length(rsdp.len()))?)
}

fn check_sum(bytes: &[u8]) -> Result<(), Defect> {
    match bytes.iter().fold(0, |sum: u8, &b| sum.wrapping_add(b)) {
        0 => Ok(()),
        sum => Err(Defect::Checksum(sum)),
    }
}

/// The tables that the root table lists. They stay in firmware's memory, so read them before a
/// VM that owns that memory starts.
#[derive(Debug, Default)]
pub struct Tables<'a> {
    tables: Vec<&'a [u8]>,
}

impl<'a> Tables<'a> {
    pub(super) fn read(
        memory: &impl FirmwareMemory<'a>,
        rsdp: Option<&[u8]>,
        warnings: &mut Vec<Error>,
    ) -> Result<Self, Error> {
        let rsdp = rsdp.ok_or(Defect::Missing.of(b"RSDP"))?;
        check_rsdp(rsdp).map_err(|defect| defect.of(b"RSDP"))?;
        let has_xsdt = rsdp.u8_at(RSDP_REVISION) >= 2
            && rsdp.len() >= RSDP_V2_SIZE
            && rsdp.u64_at(RSDP_XSDT) != 0;
        let (name, address, entry_size) = if has_xsdt {
            (b"XSDT", rsdp.u64_at(RSDP_XSDT), 8)
        } else {
            (b"RSDT", rsdp.u32_at(RSDP_RSDT).into(), 4)
        };
        let root = load(memory, address, Some(name), warnings)?;
        let mut tables = Vec::new();
        for entry in root[HEADER_SIZE..].chunks_exact(entry_size) {
            let address = u64::from(entry.u32_at(4)) << 32 | u64::from(entry.u32_at(0));
            if address != 0 {
                match load(memory, address, None, warnings) {
                    Ok(table) => tables.push(table),
                    Err(error) => warnings.push(error),
                }
            }
        }
        Ok(Self { tables })
    }

    /// The first table with this signature, header included.
    pub fn find(&self, signature: &[u8; 4]) -> Option<&'a [u8]> {
        self.iter().find(|table| table.starts_with(signature))
    }

    pub fn iter(&self) -> impl Iterator<Item = &'a [u8]> {
        self.tables.iter().copied()
    }
}

/// Boards ship with wrong checksums and other systems run on them, so that is only a warning.
pub(super) fn load<'a>(
    memory: &impl FirmwareMemory<'a>,
    address: u64,
    expected: Option<&[u8; 4]>,
    warnings: &mut Vec<Error>,
) -> Result<&'a [u8], Error> {
    let unreadable = |name| Defect::Unreadable(address).of(name);
    let header = memory.bytes(address, HEADER_SIZE);
    let header = header.ok_or(match expected {
        Some(name) => unreadable(name),
        None => Defect::DanglingEntry(address).of(b"RSDT"),
    })?;
    let name = header.array_at(0);
    if let Some(expected) = expected.filter(|&expected| *expected != name) {
        return Err(Defect::WrongSignature(Signature(name)).of(expected));
    }
    let length = header.u32_at(4) as usize;
    if !(HEADER_SIZE..=MAX_TABLE_SIZE).contains(&length) {
        return Err(Defect::Length(length).of(&name));
    }
    let table = memory.bytes(address, length).ok_or(unreadable(&name))?;
    warnings.extend(check_sum(table).err().map(|defect| defect.of(&name)));
    Ok(table)
}
