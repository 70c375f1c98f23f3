//! What the two back ends share.
//!
//! The hypervisor uses no FPU, debug register or system-call MSR, so a guest's stay in the CPU
//! across VM exits and move only when the CPU changes vCPU.

pub mod bus_locks;
pub mod debugger;
pub mod event;
mod fpu;
mod mitigations;
pub mod pages;
pub mod resident;
mod settings;

pub use settings::{EnableError, Settings};
