//! VMs, vCPUs, exits, scheduling and hypercalls: the hypervisor, less the hardware.
//!
//! It reaches the machine only through [`host::Host`] and the traits in [`arch`], so all of it
//! runs in a host test. [`Vmm::start`] builds the VMs, and [`Vmm::run_cpu`] is each CPU's loop.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod address;
pub mod apic;
pub mod arch;
pub mod cache;
pub mod console;
pub mod cpu;
mod debugger;
pub mod diagnostics;
mod failures;
pub mod host;
pub mod hypercall;
pub mod memory;
pub mod passthrough;
mod secure;
mod shell;
mod system;
mod throttle;
pub mod vcpu;
pub mod vm;

pub use bulkhead_types::msr as msrs;
pub use system::{Machine, Vmm};

/// `error`, unless the condition holds.
fn ensure<E>(condition: bool, error: E) -> Result<(), E> {
    if condition { Ok(()) } else { Err(error) }
}
