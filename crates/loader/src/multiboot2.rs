//! Multiboot 2, for the i386 architecture and without EFI.

use alloc::{vec, vec::Vec};

use bulkhead_abi::VcpuRegs;
use zerocopy::IntoBytes;

use crate::executable::place_elf;
use crate::fields::{c_string, read, slice, write};
use crate::multiboot::{
    Addresses, LOADER_NAME, enter, lower_and_upper_kib, place_modules, sums_to_zero,
};
use crate::placement::Placement;
use crate::{Error, Image, acpi};

const HEADER_MAGIC: u32 = 0xe852_50d6;
const BOOT_MAGIC: u64 = 0x36d7_6289;
const I386: u32 = 0;
const SEARCH_LIMIT: usize = 32768;
const HEADER_SIZE: usize = 16;
/// Of a tag's type and size, and so also the alignment of every tag.
const TAG_HEAD: usize = 8;

/// The tags of the kernel's header.
mod wish {
    pub const END: u16 = 0;
    pub const INFORMATION: u16 = 1;
    pub const ADDRESSES: u16 = 2;
    pub const ENTRY: u16 = 3;
    /// Those up to here concern video, EFI, alignment and relocation, and need nothing of us.
    pub const LAST_KNOWN: u16 = 10;
    pub const OPTIONAL: u16 = 1 << 0;
}

/// The tags of the boot information.
mod info {
    pub const END: u32 = 0;
    pub const CMDLINE: u32 = 1;
    pub const LOADER_NAME: u32 = 2;
    pub const MODULE: u32 = 3;
    pub const MEMORY: u32 = 4;
    pub const MEMORY_MAP: u32 = 6;
    pub const RSDP_1: u32 = 14;
    pub const RSDP_2: u32 = 15;
    /// A kernel may ask for any up to here. It must cope where the machine has no such thing.
    pub const LAST_KNOWN: u32 = 21;
}

/// The offset of the header, and its length.
pub fn find_header(file: &[u8]) -> Option<(usize, usize)> {
    (0..SEARCH_LIMIT).step_by(TAG_HEAD).find_map(|offset| {
        let words @ [magic, architecture, length, _] = read(file, offset).ok()?;
        let is_header = magic == HEADER_MAGIC && architecture == I386 && sums_to_zero(&words);
        is_header.then_some((offset, length as usize))
    })
}

pub fn load<'a>(image: &Image<'a>, memory: &mut Placement<'a>) -> Result<VcpuRegs, Error> {
    let start = place_kernel(image.kernel, memory)?;

    let mut bytes = vec![0; TAG_HEAD];
    let mut tag = |kind: u32, parts: &[&[u8]]| {
        let body = parts.concat();
        bytes.extend([kind, (TAG_HEAD + body.len()) as u32].as_bytes());
        bytes.extend(body);
        bytes.resize(bytes.len().next_multiple_of(TAG_HEAD), 0);
    };
    tag(info::CMDLINE, &[&c_string(image.cmdline)?]);
    tag(info::LOADER_NAME, &[&c_string(LOADER_NAME)?]);
    for (range, cmdline) in place_modules(image, memory)? {
        tag(info::MODULE, &[range.as_bytes(), &cmdline]);
    }
    tag(info::MEMORY, &[lower_and_upper_kib(&memory.map).as_bytes()]);
    let regions = memory.map.regions().iter();
    let map: Vec<u32> =
        regions.flat_map(|region| region.e820_entry().into_iter().chain([0])).collect();
    let entry_size_and_version = [size_of::<[u32; 6]>() as u32, 0];
    tag(info::MEMORY_MAP, &[entry_size_and_version.as_bytes(), map.as_bytes()]);
    tag(info::RSDP_1, &[&acpi::rsdp()[..acpi::RSDP_1_SIZE]]);
    tag(info::RSDP_2, &[&acpi::rsdp()]);
    tag(info::END, &[]);
    let total_size = bytes.len() as u32;
    write(&mut bytes, 0, total_size);
    enter(start, BOOT_MAGIC, bytes, memory)
}

/// Loads the kernel as its header says, and returns its entry point.
fn place_kernel<'a>(file: &'a [u8], memory: &mut Placement<'a>) -> Result<u64, Error> {
    let (header, length) = find_header(file).ok_or(Error::UnknownFormat { size: file.len() })?;
    let (mut addresses, mut entry) = (None::<Addresses>, None::<u32>);
    let mut offset = header + HEADER_SIZE;
    while offset < header + length {
        let [kind, flags]: [u16; 2] = read(file, offset)?;
        let size: u32 = read(file, offset + 4)?;
        let bad_size = || Error::BadHeader { field: "a tag's size", value: size.into() };
        let body = slice(file, offset as u64, size.into())?.get(TAG_HEAD..).ok_or_else(bad_size)?;
        match kind {
            wish::END => break,
            wish::ADDRESSES => addresses = Some(read(body, 0).map_err(|_| bad_size())?),
            wish::ENTRY => entry = Some(read(body, 0).map_err(|_| bad_size())?),
            _ if flags & wish::OPTIONAL != 0 => {}
            wish::INFORMATION => check_requests(body)?,
            _ if kind <= wish::LAST_KNOWN => {}
            _ => return Err(Error::Unsupported { what: "header tag", value: kind.into() }),
        }
        offset += (size as usize).next_multiple_of(TAG_HEAD);
    }
    match addresses {
        Some(addresses) => addresses.place(file, header, entry.ok_or(Error::BadEntry(0))?, memory),
        None => Ok(place_elf(file, entry.map(u64::from), memory)?.entry),
    }
}

fn check_requests(body: &[u8]) -> Result<(), Error> {
    let mut requests = body.as_chunks().0.iter().map(|&bytes| u32::from_le_bytes(bytes));
    match requests.find(|&request| request > info::LAST_KNOWN) {
        Some(value) => Err(Error::Unsupported { what: "information tag", value }),
        None => Ok(()),
    }
}
