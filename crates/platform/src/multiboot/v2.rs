//! The boot information of Multiboot 2, section 3.6: a list of tags.

use super::{BootInfo, Error};
use crate::FirmwareMemory;
use crate::bytes::Fields;
use crate::memory_map::Region;
use crate::screen::{Display, mode_from_multiboot};

/// The size of the list's header and of each tag's, and the alignment of tags.
const HEADER_SIZE: usize = 8;
const MIN_MAP_ENTRY_SIZE: u32 = 24;

const END: u32 = 0;
const MODULE: u32 = 3;
const MEMORY_MAP: u32 = 6;
const FRAMEBUFFER: u32 = 8;
const EFI_32: u32 = 11;
const EFI_64: u32 = 12;
const ACPI_OLD: u32 = 14;
const ACPI_NEW: u32 = 15;

pub(super) fn read<'a>(
    info: &mut BootInfo,
    memory: &impl FirmwareMemory<'a>,
    address: u64,
) -> Result<(), Error> {
    info.version = 2;
    let header = info.fetch(memory, "information", address, HEADER_SIZE)?;
    let list = info.fetch(memory, "information", address, header.u32_at(0) as usize)?;
    let mut offset = HEADER_SIZE;
    while list.u32_at(offset) != END {
        let size = list.u32_at(offset + 4);
        let body = list.get(offset + HEADER_SIZE..offset + size as usize);
        let body = body.ok_or(Error::Size { what: "tag", size })?;
        read_tag(info, list.u32_at(offset), body)?;
        offset += (size as usize).next_multiple_of(HEADER_SIZE);
    }
    Ok(())
}

fn read_tag(info: &mut BootInfo, tag: u32, body: &[u8]) -> Result<(), Error> {
    let after_two_words = body.get(8..).unwrap_or_default();
    match tag {
        MODULE => info.add_module(body.u32_at(0), body.u32_at(4), after_two_words)?,
        MEMORY_MAP => {
            let size = body.u32_at(0);
            if size < MIN_MAP_ENTRY_SIZE {
                return Err(Error::Size { what: "memory map entry", size });
            }
            for entry in after_two_words.chunks_exact(size as usize) {
                let region = Region::from_e820(entry.u64_at(0), entry.u64_at(8), entry.u32_at(16));
                info.add_region(region)?;
            }
        }
        FRAMEBUFFER => {
            info.display = Some(Display::from_multiboot(body));
            info.video_mode = mode_from_multiboot(body);
        }
        EFI_32 => info.is_uefi = true,
        EFI_64 => (info.is_uefi, info.efi_system_table) = (true, Some(body.u64_at(0))),
        ACPI_OLD => _ = info.rsdp.get_or_insert_with(|| body.to_vec()),
        ACPI_NEW => info.rsdp = Some(body.to_vec()),
        _ => {}
    }
    Ok(())
}
