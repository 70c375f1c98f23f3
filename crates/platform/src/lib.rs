//! What firmware says about the machine, parsed and checked.
//!
//! Nothing here touches hardware, and no input makes it panic: a defect comes back as an error
//! that names it.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod acpi;
pub mod amd_vi;
mod bytes;
pub mod clocks;
pub mod cpu;
pub mod frames;
pub mod memory_map;
pub mod multiboot;
pub mod processor;
pub mod rdt;
pub mod rtc;
pub mod screen;
pub mod serial;
pub mod sgx;
pub mod smbios;
pub mod virtualization;

pub use bulkhead_types::ranges;

pub const PAGE: u64 = 4096;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// The physical memory in which firmware and the boot loader left their tables.
pub trait FirmwareMemory<'a> {
    /// The `length` bytes at `address`, or `None` if the machine has no such addresses.
    fn bytes(&self, address: u64, length: usize) -> Option<&'a [u8]>;
}
