//! The bzImage, entered by the 32-bit protocol of Linux's `Documentation/arch/x86/boot.rst`.
//!
//! The offsets are those of `boot_params`, the "zero page", which shares its setup header with the
//! first sectors of the file.

use alloc::{vec, vec::Vec};

use bulkhead_abi::VcpuRegs;

use crate::fields::{c_string, read, slice, write};
use crate::layout::{LEGACY_HOLE, PAGE_SIZE};
use crate::placement::{FOUR_GIB, Placement};
use crate::{Error, Image, acpi, entry};

const ACPI_RSDP_ADDR: usize = 0x070;
const E820_ENTRIES: usize = 0x1e8;
const SETUP_SECTS: usize = 0x1f1;
const SYSSIZE: usize = 0x1f4;
const BOOT_FLAG: usize = 0x1fe;
/// A jump over the rest of the header, which starts at `HEADER`.
const HEADER_LENGTH: usize = 0x201;
const HEADER: usize = 0x202;
const VERSION: usize = 0x206;
const TYPE_OF_LOADER: usize = 0x210;
const CODE32_START: usize = 0x214;
const RAMDISK_IMAGE: usize = 0x218;
const RAMDISK_SIZE: usize = 0x21c;
const CMD_LINE_PTR: usize = 0x228;
const INITRD_ADDR_MAX: usize = 0x22c;
const KERNEL_ALIGNMENT: usize = 0x230;
const RELOCATABLE_KERNEL: usize = 0x234;
const CMDLINE_SIZE: usize = 0x238;
const PREF_ADDRESS: usize = 0x258;
const INIT_SIZE: usize = 0x260;
const E820_TABLE: usize = 0x2d0;

const BOOT_SIGNATURE: u16 = 0xaa55;
const MAGIC: [u8; 4] = *b"HdrS";
/// The first to say how much memory the kernel needs to unpack itself.
const OLDEST_VERSION: u16 = 0x020a;
const UNREGISTERED_LOADER: u8 = 0xff;
const MAX_E820_ENTRIES: usize = 128;
const SECTOR_SIZE: u64 = 512;
const PARAGRAPH_SIZE: u64 = 16;

pub fn has_header(file: &[u8]) -> bool {
    read(file, BOOT_FLAG) == Ok(BOOT_SIGNATURE) && read(file, HEADER) == Ok(MAGIC)
}

pub fn load<'a>(image: &Image<'a>, memory: &mut Placement<'a>) -> Result<VcpuRegs, Error> {
    let file = image.kernel;
    let version = read(file, VERSION)?;
    if version < OLDEST_VERSION {
        return Err(Error::OldProtocol(version));
    }
    let (length, limit) = (image.cmdline.len(), read::<u32>(file, CMDLINE_SIZE)? as usize);
    if length > limit {
        return Err(Error::CommandLineTooLong { length, limit });
    }
    let start = place_kernel(file, memory)?;

    let header_end = (HEADER + usize::from(read::<u8>(file, HEADER_LENGTH)?)).min(E820_TABLE);
    let mut params = vec![0; PAGE_SIZE as usize];
    params[SETUP_SECTS..header_end]
        .copy_from_slice(&slice(file, 0, header_end as u64)?[SETUP_SECTS..]);
    write(&mut params, CODE32_START, start as u32);
    let initrd_limit = u64::from(read::<u32>(file, INITRD_ADDR_MAX)?) + 1;

    let mut regs = entry::protected_mode(start, memory)?;
    regs.general[entry::RSI] = complete_params(params, initrd_limit, image, memory)?;
    Ok(regs)
}

/// Places a zero page for a kernel that has no header of its own, such as `vmlinux`.
pub fn put_params<'a>(image: &Image<'a>, memory: &mut Placement<'a>) -> Result<u64, Error> {
    let mut params = vec![0; PAGE_SIZE as usize];
    write(&mut params, BOOT_FLAG, BOOT_SIGNATURE);
    write(&mut params, HEADER, MAGIC);
    write(&mut params, VERSION, OLDEST_VERSION);
    complete_params(params, FOUR_GIB, image, memory)
}

/// Claims the room in which the kernel unpacks itself, and returns its entry point.
fn place_kernel<'a>(file: &'a [u8], memory: &mut Placement<'a>) -> Result<u64, Error> {
    let setup_sectors = match read::<u8>(file, SETUP_SECTS)? {
        0 => 4,
        sectors => u64::from(sectors),
    };
    let offset = (1 + setup_sectors) * SECTOR_SIZE;
    // The size is rounded up to paragraphs, so the last of them need only have begun.
    let paragraphs = u64::from(read::<u32>(file, SYSSIZE)?);
    slice(file, offset, paragraphs.saturating_sub(1) * PARAGRAPH_SIZE + 1)?;
    let code = &file[offset as usize..];

    let preferred: u64 = read(file, PREF_ADDRESS)?;
    let size = u64::from(read::<u32>(file, INIT_SIZE)?).max(code.len() as u64);
    let relocatable = read::<u8>(file, RELOCATABLE_KERNEL)? != 0;
    if !relocatable && preferred != LEGACY_HOLE.end {
        // It is entered at 1 MiB, and moves itself.
        let start = LEGACY_HOLE.end;
        memory.claim(start, preferred.saturating_add(size).saturating_sub(start), code)?;
        return Ok(start);
    }
    let alignment = u64::from(read::<u32>(file, KERNEL_ALIGNMENT)?);
    let mut start = preferred;
    if relocatable {
        if !alignment.is_power_of_two() {
            return Err(Error::BadHeader { field: "kernel_alignment", value: alignment });
        }
        // From any lower address the kernel would move up to the preferred one.
        start = memory.fits(preferred..FOUR_GIB, size, alignment).next().unwrap_or(preferred);
    }
    memory.claim(start, size, code).map(|()| start)
}

fn complete_params<'a>(
    mut params: Vec<u8>,
    initrd_limit: u64,
    image: &Image<'a>,
    memory: &mut Placement<'a>,
) -> Result<u64, Error> {
    if !image.modules.is_empty() {
        return Err(Error::ModulesNotTaken(image.format()?));
    }
    write(&mut params, TYPE_OF_LOADER, UNREGISTERED_LOADER);
    write(&mut params, ACPI_RSDP_ADDR, acpi::RSDP_ADDRESS);
    if let Some(mode) = memory.video_mode {
        crate::screen_info::describe(mode, &mut params);
    }
    if let Some(initrd) = image.initrd {
        let address = memory.put_initrd(initrd, initrd_limit)?;
        write(&mut params, RAMDISK_IMAGE, address as u32);
        write(&mut params, RAMDISK_SIZE, initrd.len() as u32);
    }
    let cmdline = memory.put_info("command line", c_string(image.cmdline)?)?;
    write(&mut params, CMD_LINE_PTR, cmdline as u32);

    let regions = memory.map.regions();
    Error::check_count("memory ranges", regions.len(), MAX_E820_ENTRIES)?;
    write(&mut params, E820_ENTRIES, regions.len() as u8);
    for (index, entry) in regions.iter().map(|region| region.e820_entry()).enumerate() {
        write(&mut params, E820_TABLE + index * size_of_val(&entry), entry);
    }
    memory.put_info("zero page", params)
}
