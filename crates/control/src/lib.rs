//! What rules over VMs: their table, hypercalls, the shell, the debugger, tracing and the log.
//!
//! [`Hypervisor::start`] builds the system that a scenario describes, and each physical CPU then
//! turns its own loop.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod audit;
mod debugger;
mod diagnostics;
mod events;
mod failures;
mod hooks;
mod housekeeper;
mod hypercall;
mod lost_memory;
mod management;
mod quotas;
pub mod selftest;
mod shell;
mod start;
mod status;
mod system;
mod table;

pub use audit::{AuditReport, audit};
pub use hooks::Hooks;
pub use start::{Hal, Hypervisor};
pub use system::Vmm;
