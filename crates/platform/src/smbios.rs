//! The names that firmware gives itself and the board, from the SMBIOS tables (DMTF DSP0134).

#[cfg(test)]
mod tests;

use alloc::{string::String, vec::Vec};

use crate::FirmwareMemory;
use crate::bytes::Fields;

const BIOS_AREA: (u64, usize) = (0xf_0000, 0x1_0000);
/// Holds either kind of entry point.
const ENTRY_POINT_SIZE: usize = 32;
/// The structures that are read here come first, and a length from firmware may be anything.
const LARGEST_TABLE: usize = 0x1_0000;

const EFI_SIGNATURE: &[u8] = b"IBI SYST";
const EFI_SYSTEM_TABLE_SIZE: usize = 120;
const EFI_TABLE_COUNT: usize = 104;
const EFI_TABLE_LIST: usize = 112;
const EFI_ENTRY_SIZE: usize = 24;
const MOST_EFI_TABLES: u64 = 256;
/// Those of the 64-bit and of the 32-bit entry point, as they lie in memory.
const GUIDS: [[u8; 16]; 2] = [
    *b"\x44\x15\xfd\xf2\x94\x97\x2c\x4a\x99\x2e\xe5\xbb\xcf\x20\xe3\x94",
    *b"\x31\x2d\x9d\xeb\x88\x2d\xd3\x11\x9a\x16\x00\x90\x27\x3f\xc1\x4d",
];

const FIRMWARE: u8 = 0;
const SYSTEM: u8 = 1;
const BASEBOARD: u8 = 2;
const END_OF_TABLE: u8 = 127;
const HEADER_SIZE: usize = 4;
/// Each of the three has the numbers of these two strings at the same offsets.
const MAKER: usize = 4;
const PRODUCT_OR_VERSION: usize = 5;
const RELEASE_DATE: usize = 8;

/// Each is empty if firmware does not say.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Names {
    /// Its vendor, version and date.
    pub firmware: String,
    /// The maker and the product.
    pub system: String,
    pub board: String,
}

impl Names {
    /// With the address of a 64-bit UEFI's system table it asks that, and else searches where a BIOS
    /// puts the entry point.
    pub fn read<'a>(memory: &impl FirmwareMemory<'a>, efi_system_table: Option<u64>) -> Self {
        let from_efi = efi_system_table.and_then(|address| ask_efi(memory, address));
        let table = from_efi.or_else(|| search_bios(memory)).unwrap_or_default();
        let text = |kind, fields: &[usize]| {
            let structure = structures(table).find(|(formatted, _)| formatted[0] == kind);
            let (formatted, strings) = structure.unwrap_or_default();
            let words = fields.iter().filter_map(|&field| string(strings, formatted.u8_at(field)));
            Vec::from_iter(words).join(" ")
        };
        Self {
            firmware: text(FIRMWARE, &[MAKER, PRODUCT_OR_VERSION, RELEASE_DATE]),
            system: text(SYSTEM, &[MAKER, PRODUCT_OR_VERSION]),
            board: text(BASEBOARD, &[MAKER, PRODUCT_OR_VERSION]),
        }
    }
}

fn ask_efi<'a>(memory: &impl FirmwareMemory<'a>, address: u64) -> Option<&'a [u8]> {
    let system = memory.bytes(address, EFI_SYSTEM_TABLE_SIZE)?;
    let count = system.u64_at(EFI_TABLE_COUNT).min(MOST_EFI_TABLES) as usize;
    let list = system.starts_with(EFI_SIGNATURE).then(|| system.u64_at(EFI_TABLE_LIST))?;
    let list = memory.bytes(list, count * EFI_ENTRY_SIZE)?;
    GUIDS.iter().find_map(|guid| {
        let entry = list.chunks_exact(EFI_ENTRY_SIZE).find(|entry| entry.starts_with(guid))?;
        follow(memory, memory.bytes(entry.u64_at(guid.len()), ENTRY_POINT_SIZE)?)
    })
}

fn search_bios<'a>(memory: &impl FirmwareMemory<'a>) -> Option<&'a [u8]> {
    let area = memory.bytes(BIOS_AREA.0, BIOS_AREA.1)?;
    (0..area.len()).step_by(16).find_map(|offset| follow(memory, &area[offset..]))
}

/// The table to which `entry` leads, if that is an entry point.
fn follow<'a>(memory: &impl FirmwareMemory<'a>, entry: &[u8]) -> Option<&'a [u8]> {
    let (own_length, address, length) = if entry.starts_with(b"_SM3_") {
        (entry.u8_at(6), entry.u64_at(16), entry.u32_at(12) as usize)
    } else if entry.starts_with(b"_SM_") {
        (entry.u8_at(5), entry.u32_at(24).into(), entry.u16_at(22).into())
    } else {
        return None;
    };
    let sum = entry.get(..own_length.into())?.iter().fold(0, |sum: u8, &b| sum.wrapping_add(b));
    (sum == 0).then(|| memory.bytes(address, length.min(LARGEST_TABLE)))?
}

/// The formatted part and the strings of each structure, up to the first that is broken.
fn structures(mut table: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    core::iter::from_fn(move || {
        let (formatted, rest) = table.split_at_checked(table.u8_at(1).into())?;
        if formatted.len() < HEADER_SIZE || formatted[0] == END_OF_TABLE {
            return None;
        }
        let end = rest.windows(2).position(|pair| pair == [0, 0])?;
        table = &rest[end + 2..];
        Some((formatted, &rest[..end]))
    })
}

/// Strings are numbered from 1.
fn string(strings: &[u8], number: u8) -> Option<String> {
    let bytes = strings.split(|&byte| byte == 0).nth(usize::from(number).checked_sub(1)?)?;
    let text = String::from_utf8_lossy(bytes.trim_ascii());
    (!text.is_empty()).then(|| text.into_owned())
}
