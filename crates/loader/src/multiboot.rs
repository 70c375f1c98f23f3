//! Multiboot 1, by version 0.6.96 of its specification, and what version 2 has kept of it.

use alloc::vec::Vec;

use bulkhead_abi::VcpuRegs;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::executable::{check_entry, place_elf};
use crate::fields::{c_string, read, slice};
use crate::layout::LEGACY_HOLE;
use crate::placement::{FOUR_GIB, Placement};
use crate::{Error, Image, MemoryMap, Module, entry};

pub const LOADER_NAME: &str = "Bulkhead";

const HEADER_MAGIC: u32 = 0x1bad_b002;
const BOOT_MAGIC: u64 = 0x2bad_b002;
const SEARCH_LIMIT: usize = 8192;
/// Offsets in the header.
const ADDRESSES: usize = 12;
const ENTRY: usize = 28;

/// The low half of the flags are demands. The first three ask for aligned modules, a memory map
/// and a preferred video mode; a VM has no video, and the kernel can see that.
const UNKNOWN_DEMANDS: u32 = 0xfff8;
const HAS_ADDRESSES: u32 = 1 << 16;

const INFO_MEMORY: u32 = 1 << 0;
const INFO_CMDLINE: u32 = 1 << 2;
const INFO_MODULES: u32 = 1 << 3;
const INFO_MEMORY_MAP: u32 = 1 << 6;
const INFO_LOADER_NAME: u32 = 1 << 9;

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Info {
    flags: u32,
    lower_and_upper_kib: [u32; 2],
    boot_device: u32,
    cmdline: u32,
    module_count: u32,
    modules: u32,
    symbols: [u32; 4],
    memory_map_length: u32,
    memory_map: u32,
    drives_and_config_table: [u32; 3],
    loader_name: u32,
    power_and_video: [u32; 12],
}

/// The "a.out kludge": where to load the file, whatever its format.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Addresses {
    header: u32,
    load: u32,
    /// Zero for the end of the file.
    load_end: u32,
    bss_end: u32,
}

/// The offset of the header, and its flags.
pub fn find_header(file: &[u8]) -> Option<(usize, u32)> {
    (0..SEARCH_LIMIT).step_by(4).find_map(|offset| {
        let words @ [magic, flags, _] = read(file, offset).ok()?;
        (magic == HEADER_MAGIC && sums_to_zero(&words)).then_some((offset, flags))
    })
}

pub fn sums_to_zero(words: &[u32]) -> bool {
    words.iter().fold(0, |sum: u32, &word| sum.wrapping_add(word)) == 0
}

pub fn load<'a>(image: &Image<'a>, memory: &mut Placement<'a>) -> Result<VcpuRegs, Error> {
    let file = image.kernel;
    let (header, flags) = find_header(file).ok_or(Error::UnknownFormat { size: file.len() })?;
    if flags & UNKNOWN_DEMANDS != 0 {
        return Err(Error::Unsupported { what: "flags", value: flags & UNKNOWN_DEMANDS });
    }
    let start = match flags & HAS_ADDRESSES {
        0 => place_elf(file, None, memory)?.entry,
        _ => {
            let (addresses, entry) = (read(file, header + ADDRESSES)?, read(file, header + ENTRY)?);
            Addresses::place(addresses, file, header, entry, memory)?
        }
    };

    let mut modules = Vec::new();
    for ([start, end], cmdline) in place_modules(image, memory)? {
        modules.push([start, end, memory.put_info("module's string", cmdline)? as u32, 0]);
    }
    let mut map = Vec::new();
    for entry in memory.map.regions().iter().map(|region| region.e820_entry()) {
        map.push(size_of_val(&entry) as u32);
        map.extend(entry);
    }
    let lower_and_upper_kib = lower_and_upper_kib(&memory.map);
    let mut put =
        |bytes: &[u8]| memory.put_info("boot information", bytes.into()).map(|at| at as u32);
    let info = Info {
        flags: INFO_MEMORY | INFO_CMDLINE | INFO_MODULES | INFO_MEMORY_MAP | INFO_LOADER_NAME,
        lower_and_upper_kib,
        cmdline: put(&c_string(image.cmdline)?)?,
        module_count: modules.len() as u32,
        modules: put(modules.as_bytes())?,
        memory_map_length: map.as_bytes().len() as u32,
        memory_map: put(map.as_bytes())?,
        loader_name: put(&c_string(LOADER_NAME)?)?,
        ..Info::default()
    };
    enter(start, BOOT_MAGIC, info.as_bytes().into(), memory)
}

impl Addresses {
    /// Loads a file whose Multiboot header is at offset `header`, and returns the checked `entry`.
    pub fn place<'a>(
        mut self,
        file: &'a [u8],
        header: usize,
        entry: u32,
        memory: &mut Placement<'a>,
    ) -> Result<u64, Error> {
        let bad = |field, value: u32| Error::BadHeader { field, value: value.into() };
        // Version 2's way to say "from the start of the file".
        if self.load == u32::MAX {
            self.load = self.header.wrapping_sub(header as u32);
        }
        let offset = (self.header.checked_sub(self.load))
            .and_then(|before_header| header.checked_sub(before_header as usize))
            .ok_or(bad("load_addr", self.load))?;
        let length = match self.load_end {
            0 => (file.len() - offset) as u64,
            end => end.checked_sub(self.load).ok_or(bad("load_end_addr", end))?.into(),
        };
        let size = self.bss_end.saturating_sub(self.load).into();
        memory.claim(self.load.into(), size, slice(file, offset as u64, length)?)?;
        check_entry(entry.into(), self.load.into(), length)
    }
}

/// A module's start and end, and its string.
type PlacedModule = ([u32; 2], Vec<u8>);

pub fn place_modules<'a>(
    image: &Image<'a>,
    memory: &mut Placement<'a>,
) -> Result<Vec<PlacedModule>, Error> {
    let initrd = image.initrd.map(|bytes| Module { bytes, cmdline: "" });
    let place = |module: &Module<'a>| {
        let start = memory.put_module(module.bytes)? as u32;
        Ok(([start, start + module.bytes.len() as u32], c_string(module.cmdline)?))
    };
    initrd.iter().chain(&image.modules).map(place).collect()
}

/// How much RAM there is without a gap from address 0, and from 1 MiB.
pub fn lower_and_upper_kib(map: &MemoryMap) -> [u32; 2] {
    [0, LEGACY_HOLE.end].map(|start| {
        let ram = map.ram().find(|ram| ram.contains(&start));
        ram.map_or(0, |ram| ((ram.end.min(FOUR_GIB) - start) / 1024) as u32)
    })
}

pub fn enter(
    start: u64,
    magic: u64,
    info: Vec<u8>,
    memory: &mut Placement,
) -> Result<VcpuRegs, Error> {
    let mut regs = entry::protected_mode(start, memory)?;
    regs.general[entry::RAX] = magic;
    regs.general[entry::RBX] = memory.put_info("boot information", info)?;
    Ok(regs)
}
