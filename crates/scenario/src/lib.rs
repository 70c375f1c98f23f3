//! The scenario model, its validation and its boot-time encoding.
//!
//! The same types are read from TOML on the workstation and from [`encode`]'s bytes at boot.
//! Their doc comments are the help that editors and the configurator show.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod device;
mod emulator;
mod encoding;
mod hypervisor;
mod image;
mod link;
mod passthrough;
mod power;
mod scenario;
mod slots;
mod validate;
mod value;
mod vm;

/// The released name of [`IoRange`].
pub use bulkhead_types::IoRange as Window;
pub use bulkhead_types::{ClassOfService, IoRange, Space};
pub use device::*;
pub use emulator::*;
pub use encoding::*;
pub use hypervisor::*;
pub use image::*;
pub use link::*;
pub use passthrough::*;
pub use power::*;
pub use scenario::*;
pub use slots::*;
pub use validate::*;
pub use value::*;
pub use vm::*;
