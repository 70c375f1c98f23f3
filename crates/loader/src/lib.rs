//! Kernel formats, and a guest's memory map and ACPI tables.
//!
//! [`plan`] touches no memory. It says which bytes go where and how the first vCPU starts, or why
//! the guest cannot boot. So the tool, the hypervisor and the device model reach the same verdict,
//! and a failed load leaves nothing behind. No image, however malformed, makes it panic.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod acpi;
mod entry;
mod error;
mod executable;
mod fields;
mod image;
pub mod layout;
mod linux;
mod map;
mod multiboot;
mod multiboot2;
mod placement;
mod platform;
mod screen_info;

use alloc::vec::Vec;

use bulkhead_abi::VcpuRegs;
pub use bulkhead_types::screen::{ColorField, Framebuffer, VideoMode};
pub use error::Error;
pub use image::{Format, Image, Module, Raw};
pub use map::{MemoryMap, Region, RegionKind};
pub use placement::Chunk;
use placement::Placement;
pub use platform::{
    AboveBus, BarPlacer, Cpu, Ecam, IntxRoute, PciBus, PciRoot, Platform, SerialPort,
};

/// How to boot a guest: zero its RAM, copy every chunk, and start the first vCPU at `entry`.
#[derive(Debug)]
pub struct Plan<'a> {
    pub format: Format,
    /// No two overlap. Each lies in one range of RAM, or in [`layout::FIRMWARE`].
    pub chunks: Vec<Chunk<'a>>,
    pub entry: VcpuRegs,
}

impl Image<'_> {
    /// A kernel that has several headers is booted by the first of them in this list.
    pub fn format(&self) -> Result<Format, Error> {
        match (self.raw, self.kernel) {
            (Some(raw), _) => Ok(Format::Raw(raw)),
            (_, file) if linux::has_header(file) => Ok(Format::BzImage),
            (_, file) if multiboot2::find_header(file).is_some() => Ok(Format::Multiboot2),
            (_, file) if multiboot::find_header(file).is_some() => Ok(Format::Multiboot1),
            (_, file) if executable::is_elf(file) => Ok(Format::Elf),
            (_, file) => Err(Error::UnknownFormat { size: file.len() }),
        }
    }
}

/// Plans the boot of `image` on a machine with this memory and these devices.
pub fn plan<'a>(
    image: &Image<'a>,
    map: &MemoryMap,
    platform: &Platform,
) -> Result<Plan<'a>, Error> {
    let format = image.format()?;
    let ecam = platform.ecam().map(Ecam::range);
    let reserved = [ecam, platform.epc.clone(), Some(layout::LEGACY_HOLE)];
    let mut memory = Placement::new(map.reserving(reserved.into_iter().flatten()));
    memory.video_mode = platform.video_mode;
    let entry = match format {
        Format::BzImage => linux::load(image, &mut memory),
        Format::Multiboot1 => multiboot::load(image, &mut memory),
        Format::Multiboot2 => multiboot2::load(image, &mut memory),
        Format::Elf => executable::load_elf(image, &mut memory),
        Format::Raw(raw) => executable::load_raw(image, raw, &mut memory),
    }?;
    memory.chunks.extend(acpi::tables(platform)?);
    Ok(Plan { format, chunks: memory.chunks, entry })
}
