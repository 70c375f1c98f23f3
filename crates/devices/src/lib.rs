//! The bus and every emulated device.
//!
//! A [`Device`] answers accesses to its [`IoRange`]s and reaches the rest of the machine only through
//! the [`Board`] that each call lends it, so the same code serves the hypervisor and the device model.
//! No access, whatever its address, width or value, makes a device panic or allocate.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod acpi_pm;
mod bcd;
mod board;
mod bus;
pub mod chardev;
mod chipset;
mod device;
mod exit;
mod interrupts;
mod ioapic;
mod irq_test;
mod line;
pub mod pci;
mod pic;
mod pit;
mod queue;
mod reset;
pub mod rtc;
mod time;
mod uart;
mod watchdog;

pub use acpi_pm::AcpiPm;
pub use board::{Board, PowerRequest};
/// The released name of [`IoRange`].
pub use bulkhead_types::IoRange as Window;
pub use bulkhead_types::{Decode, IoRange, Msi, Space, Width};
pub use bus::{Bus, BusError};
pub use chipset::Chipset;
pub use device::Device;
pub use exit::Exit;
pub use interrupts::{InterruptControllers, TIMER_LINE};
pub use ioapic::{IoApic, RedirectionEntry};
pub use irq_test::IrqTest;
pub use pic::Pic;
pub use pit::Pit;
pub use queue::ByteQueue;
pub use reset::ResetPorts;
pub use rtc::Rtc;
pub use time::MAX_WAKES_PER_SECOND;
pub use uart::Uart;
pub use watchdog::Watchdog;
