//! The words that every layer shares: addresses, widths, ranges and the names of registers.
//!
//! The released library crates re-export many of these items, so those may only grow.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod address;
pub mod apic;
pub mod cpu_state;
mod io;
mod msi;
pub mod msr;
pub mod pci;
pub mod ram;
pub mod ranges;
mod rdt;
pub mod screen;
pub mod sync;
pub mod task;
mod vm_set;

pub use address::{GuestPhys, HostPhys, PAGE_SIZE};
pub use io::{Decode, IoRange, Space, Width};
pub use msi::Msi;
pub use rdt::ClassOfService;
pub use vm_set::VmSet;

/// `error`, unless the condition holds.
#[inline]
pub fn ensure<E>(condition: bool, error: E) -> Result<(), E> {
    if condition { Ok(()) } else { Err(error) }
}
