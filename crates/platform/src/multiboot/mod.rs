//! What a Multiboot 1 or 2 loader hands over, copied out of the memory where the loader left it.

mod v1;
mod v2;

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use bulkhead_types::screen::VideoMode;

use crate::memory_map::{Kind, MemoryMap, Region};
use crate::ranges::{RangeSet, round_out};
use crate::screen::Display;
use crate::{FirmwareMemory, GIB, MIB, PAGE};

pub const MAGIC_V1: u32 = 0x2bad_b002;
pub const MAGIC_V2: u32 = 0x36d7_6289;

/// Bounds what a loader can make us hold before there is a heap that can grow.
const MAX_MAP_ENTRIES: usize = 2048;
const MAX_MODULES: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the boot loader passed the magic number {0:#x}, which is not Multiboot 1's or 2's")]
    Magic(u32),
    #[error("the boot loader's {what} at {address:#x} cannot be read")]
    Unreadable { what: &'static str, address: u64 },
    #[error("the boot loader's {what} has an impossible size of {size} bytes")]
    Size { what: &'static str, size: u32 },
    #[error("the boot loader passed more than {limit} {what}")]
    TooMany { what: &'static str, limit: usize },
    #[error("the boot loader's memory map shows no RAM")]
    NoRam,
    #[error("boot module \"{name}\" at {:#x}..{:#x} {defect}", range.start, range.end)]
    Module { name: String, range: Range<u64>, defect: &'static str },
}

impl Error {
    pub fn is_about(&self, module: &Module) -> bool {
        matches!(self, Self::Module { range, .. } if *range == module.range)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Module {
    pub range: Range<u64>,
    /// The text that the loader's configuration gives after the file's name, or with it.
    pub string: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BootInfo {
    pub version: u8,
    pub modules: Vec<Module>,
    /// A copy of ACPI's root pointer. Only Multiboot 2 has one.
    pub rsdp: Option<Vec<u8>>,
    /// `None` if the loader said nothing of the screen.
    pub display: Option<Display>,
    /// The same screen, as a guest is told of it.
    pub video_mode: Option<VideoMode>,
    /// Only Multiboot 2 tells.
    pub is_uefi: bool,
    /// That of a 64-bit UEFI.
    pub efi_system_table: Option<u64>,
    /// The memory that this was read from.
    source: RangeSet,
    regions: Vec<Region>,
}

impl BootInfo {
    /// Reads the information that EAX (`magic`) and EBX (`address`) announced.
    pub fn read<'a>(
        memory: &impl FirmwareMemory<'a>,
        magic: u32,
        address: u64,
    ) -> Result<Self, Error> {
        let mut info = Self::default();
        match magic {
            MAGIC_V1 => v1::read(&mut info, memory, address)?,
            MAGIC_V2 => v2::read(&mut info, memory, address)?,
            _ => return Err(Error::Magic(magic)),
        }
        let has_ram = info.regions.iter().any(|region| region.kind == Kind::Ram);
        has_ram.then_some(info).ok_or(Error::NoRam)
    }

    pub fn memory_map(&self) -> MemoryMap {
        MemoryMap::new(&self.regions)
    }

    /// The pages of RAM that hold neither a module nor the hypervisor's `image`.
    pub fn free_ram(&self, image: Range<u64>) -> RangeSet {
        let mut free = self.memory_map().of_kind(Kind::Ram);
        let modules = self.modules.iter().map(|module| module.range.clone());
        // One that is not in RAM is refused, and its bounds may be anything.
        let modules: Vec<_> = modules.filter(|range| free.contains(range)).collect();
        for used in modules.into_iter().chain([image]) {
            free.remove(round_out(used, PAGE));
        }
        free
    }

    /// Where the hypervisor, now at `image`, should live: as high as a CPU that starts in 32-bit
    /// mode can reach. A copy there overwrites nothing that the loader left.
    pub fn home_for(&self, image: Range<u64>, align: u64) -> u64 {
        let mut free = self.free_ram(image.clone());
        self.source.iter().for_each(|range| free.remove(range));
        let home = free.highest(image.end - image.start, align, image.end.max(MIB)..4 * GIB);
        home.unwrap_or(image).start
    }

    /// Every module that is not in RAM of its own.
    pub fn misplaced_modules(&self, image: Range<u64>) -> Vec<Error> {
        let ram = self.memory_map().of_kind(Kind::Ram);
        let mut unused = ram.clone();
        unused.remove(image);
        let mut errors = Vec::new();
        for Module { range, string } in &self.modules {
            let defect = if range.is_empty() {
                Some("is empty")
            } else if !ram.contains(range) {
                Some("lies outside RAM")
            } else {
                (!unused.contains(range)).then_some("overlaps the hypervisor or another module")
            };
            errors.extend(defect.map(|defect| Error::Module {
                name: string.clone(),
                range: range.clone(),
                defect,
            }));
            unused.remove(range.clone());
        }
        errors
    }

    fn fetch<'a>(
        &mut self,
        memory: &impl FirmwareMemory<'a>,
        what: &'static str,
        address: u64,
        length: usize,
    ) -> Result<&'a [u8], Error> {
        let bytes = memory.bytes(address, length);
        let bytes = bytes.ok_or(Error::Unreadable { what, address })?;
        self.source.insert(address..address + length as u64);
        Ok(bytes)
    }

    fn add_region(&mut self, region: Region) -> Result<(), Error> {
        push(&mut self.regions, region, MAX_MAP_ENTRIES, "memory map entries")
    }

    fn add_module(&mut self, start: u32, end: u32, string: &[u8]) -> Result<(), Error> {
        let string = string.split(|&byte| byte == 0).next().unwrap_or_default();
        let string = String::from_utf8_lossy(string).into_owned();
        let module = Module { range: start.into()..end.into(), string };
        push(&mut self.modules, module, MAX_MODULES, "modules")
    }
}

fn push<T>(list: &mut Vec<T>, item: T, limit: usize, what: &'static str) -> Result<(), Error> {
    (list.len() < limit).then(|| list.push(item)).ok_or(Error::TooMany { what, limit })
}
