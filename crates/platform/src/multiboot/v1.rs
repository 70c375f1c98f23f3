//! The boot information of Multiboot 0.6.96, section 3.3: one structure that points to the rest.

use super::{BootInfo, Error};
use crate::bytes::Fields;
use crate::memory_map::{Kind, Region};
use crate::screen::{Display, mode_from_multiboot};
use crate::{FirmwareMemory, MIB};

const INFO_SIZE: usize = 118;
const MEMORY_SIZES: usize = 4;
const MODULE_COUNT: usize = 20;
const MODULE_LIST: usize = 24;
const MAP_LENGTH: usize = 44;
const MAP_ADDRESS: usize = 48;
const FRAMEBUFFER: usize = 88;

const HAS_MEMORY_SIZES: u32 = 1 << 0;
const HAS_MODULES: u32 = 1 << 3;
const HAS_MEMORY_MAP: u32 = 1 << 6;
const HAS_FRAMEBUFFER: u32 = 1 << 12;

const MODULE_SIZE: usize = 16;
const MIN_MAP_ENTRY_SIZE: u32 = 20;
const MAX_STRING: usize = 1024;

pub(super) fn read<'a>(
    info: &mut BootInfo,
    memory: &impl FirmwareMemory<'a>,
    address: u64,
) -> Result<(), Error> {
    info.version = 1;
    let fields = info.fetch(memory, "information", address, INFO_SIZE)?;
    let has = |flag| fields.u32_at(0) & flag != 0;
    if has(HAS_MEMORY_MAP) {
        let (address, length) = (fields.u32_at(MAP_ADDRESS), fields.u32_at(MAP_LENGTH));
        let map = info.fetch(memory, "memory map", address.into(), length as usize)?;
        read_map(info, map)?;
    } else if has(HAS_MEMORY_SIZES) {
        for (start, field) in [(0, MEMORY_SIZES), (MIB, MEMORY_SIZES + 4)] {
            let length = u64::from(fields.u32_at(field)) * 1024;
            info.add_region(Region::from_e820(start, length, Kind::Ram as u32))?;
        }
    }
    if has(HAS_MODULES) && fields.u32_at(MODULE_COUNT) != 0 {
        let address = fields.u32_at(MODULE_LIST).into();
        let length = fields.u32_at(MODULE_COUNT) as usize * MODULE_SIZE;
        let list = info.fetch(memory, "module list", address, length)?;
        for module in list.chunks_exact(MODULE_SIZE) {
            let string = match module.u32_at(8) {
                0 => &[],
                address => info.fetch(memory, "module string", address.into(), MAX_STRING)?,
            };
            info.add_module(module.u32_at(0), module.u32_at(4), string)?;
        }
    }
    if has(HAS_FRAMEBUFFER) {
        info.display = Some(Display::from_multiboot(&fields[FRAMEBUFFER..]));
        info.video_mode = mode_from_multiboot(&fields[FRAMEBUFFER..]);
    }
    Ok(())
}

/// Each entry follows its own size, which does not count the size field.
fn read_map(info: &mut BootInfo, mut map: &[u8]) -> Result<(), Error> {
    while !map.is_empty() {
        let size = map.u32_at(0);
        let split = map.split_at_checked(size as usize + 4);
        let Some((entry, rest)) = split.filter(|_| size >= MIN_MAP_ENTRY_SIZE) else {
            return Err(Error::Size { what: "memory map entry", size });
        };
        let region = Region::from_e820(entry.u64_at(4), entry.u64_at(12), entry.u32_at(20));
        info.add_region(region)?;
        map = rest;
    }
    Ok(())
}
