//! ELF files and raw images.
//!
//! Such a kernel names no boot protocol, so it gets Linux's: RSI points to a zero page with the
//! command line, the initrd and the memory map. That boots `vmlinux`, and others may ignore it.

use alloc::{string::ToString, vec::Vec};

use bulkhead_abi::VcpuRegs;
use elf::abi::{ELFMAGIC, EM_386, EM_X86_64, PT_LOAD};
use elf::{ElfBytes, endian::LittleEndian, file::Class, segment::ProgramHeader};

use crate::fields::slice;
use crate::placement::Placement;
use crate::{Error, Image, Raw, entry, linux};

pub struct Executable {
    /// A physical address.
    pub entry: u64,
    is_64_bit: bool,
}

pub fn is_elf(file: &[u8]) -> bool {
    file.starts_with(&ELFMAGIC)
}

/// An ELF32 file starts in protected mode, and an ELF64 file in 64-bit mode.
pub fn load_elf<'a>(image: &Image<'a>, memory: &mut Placement<'a>) -> Result<VcpuRegs, Error> {
    let executable = place_elf(image.kernel, None, memory)?;
    let mut regs = if executable.is_64_bit {
        entry::long_mode(executable.entry, memory)?
    } else {
        entry::protected_mode(executable.entry, memory)?
    };
    regs.general[entry::RSI] = linux::put_params(image, memory)?;
    Ok(regs)
}

/// A raw image starts in protected mode.
pub fn load_raw<'a>(
    image: &Image<'a>,
    raw: Raw,
    memory: &mut Placement<'a>,
) -> Result<VcpuRegs, Error> {
    let size = image.kernel.len() as u64;
    memory.claim(raw.load_address, size, image.kernel)?;
    check_entry(raw.entry_address, raw.load_address, size)?;
    // The image's variables follow it, and nothing says how far.
    memory.info_on_top = true;
    let mut regs = entry::protected_mode(raw.entry_address, memory)?;
    regs.general[entry::RSI] = linux::put_params(image, memory)?;
    Ok(regs)
}

pub fn check_entry(entry: u64, start: u64, size: u64) -> Result<u64, Error> {
    offset_in(entry, start, size).map(|_| entry).ok_or(Error::BadEntry(entry))
}

fn offset_in(address: u64, start: u64, size: u64) -> Option<u64> {
    address.checked_sub(start).filter(|&offset| offset < size)
}

/// Loads the segments at their physical addresses. `entry` replaces the file's own entry point.
pub fn place_elf<'a>(
    file: &'a [u8],
    entry: Option<u64>,
    memory: &mut Placement<'a>,
) -> Result<Executable, Error> {
    let elf = ElfBytes::<LittleEndian>::minimal_parse(file)
        .map_err(|error| Error::BadElf(error.to_string()))?;
    if ![EM_386, EM_X86_64].contains(&elf.ehdr.e_machine) {
        return Err(Error::WrongMachine(elf.ehdr.e_machine));
    }
    let segments = elf.segments().into_iter().flatten();
    let segments: Vec<ProgramHeader> =
        segments.filter(|segment| segment.p_type == PT_LOAD).collect();
    for segment in &segments {
        if segment.p_filesz > segment.p_memsz {
            let (field, value) = ("a segment's file size", segment.p_filesz);
            return Err(Error::BadHeader { field, value });
        }
        // A segment without contents may name any offset.
        let offset = if segment.p_filesz == 0 { 0 } else { segment.p_offset };
        memory.claim(segment.p_paddr, segment.p_memsz, slice(file, offset, segment.p_filesz)?)?;
    }

    // Linkers give the entry point as a virtual address, but `vmlinux` has a physical one.
    let entry = entry.unwrap_or(elf.ehdr.e_entry);
    let translate = |base: fn(&ProgramHeader) -> u64| {
        (segments.iter()).find_map(|s| offset_in(entry, base(s), s.p_memsz)?.checked_add(s.p_paddr))
    };
    let physical = translate(|segment| segment.p_vaddr).or(translate(|segment| segment.p_paddr));
    Ok(Executable {
        entry: physical.ok_or(Error::BadEntry(entry))?,
        is_64_bit: elf.ehdr.class == Class::ELF64,
    })
}
