//! The physical machine.

pub mod apic;
pub mod clock;
pub mod console;
pub mod cpu;
pub mod frames;
mod heap;
pub mod image;
pub mod interrupts;
pub mod ioapic;
mod iommu;
mod machine;
mod machine_check;
mod maintenance;
mod memory;
pub mod msr;
pub mod paging;
pub mod pci;
mod port;
mod power;
pub mod ram;
mod random;
mod register;
mod serial;
mod services;
pub mod smp;
pub mod termination;

pub use machine::{Machine, machine};
pub use memory::Memory;
pub use termination::Causes;
