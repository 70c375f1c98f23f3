//! The bus and every emulated device.
//!
//! A [`Device`] answers accesses to its [`Window`]s and reaches the rest of the machine only through
//! the [`Board`] that each call lends it, so the same code serves the hypervisor and the device model.
//! No access, whatever its address, width or value, makes a device panic or allocate.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod board;
mod bus;
pub mod chardev;
mod device;
pub mod pci;

pub use board::{Board, Msi, PowerRequest};
pub use bus::{Bus, BusError};
pub use device::{Decode, Device, Space, Width, Window};
