//! The virtual PCI bus, and the parts that its functions are made of.
//!
//! All registers are atomics, so a function can be read and can signal from any CPU without a lock.
//! A function's address is a `u16` laid out as `bus << 8 | device << 3 | function`.

mod bar;
mod bus;
mod config;
mod function;
mod ivshmem;
mod msi;
mod msix;
mod root_bus;
#[cfg(test)]
mod tests;
mod uart;

pub use bar::{Bar, BarAllocator, BarKind, NoRoom};
pub use bulkhead_types::pci as registers;
pub use bus::{Occupied, PciBus, reset_function};
pub use config::{ConfigSpace, Identity};
pub use function::{Inert, PciFunction};
pub use ivshmem::{Doorbells, Ivshmem};
pub use msi::MsiCapability;
pub use msix::Msix;
pub use registers::Command;
pub use root_bus::{BarRegisters, RootBus};
pub use uart::PciUart;
