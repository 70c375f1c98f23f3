//! The hypercall interface: what a guest, the hypervisor and the device model must agree on.
//!
//! The calls are those of ACRN 2.5. The structures are laid out as mainline Linux lays them out,
//! so its `acrn` driver works unpatched. Every structure spells out its padding, has its size
//! checked at compile time and is valid for any bytes. A field that holds a choice is therefore an
//! integer, which `try_from` turns into its enum.

#![no_std]
#![forbid(unsafe_code)]

#[macro_use]
mod declare;

mod call;
mod device;
pub mod failure;
mod info;
pub mod io;
mod memory;
pub mod power;
pub mod profiling;
pub mod secure;
pub mod trace;
mod vm;

pub use call::*;
pub use device::*;
pub use info::*;
pub use memory::*;
pub use vm::*;

#[cfg(test)]
mod tests;
