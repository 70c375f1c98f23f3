//! VMs and their vCPUs: VM exits, scheduling, consoles and links.
//!
//! It reaches the machine only through `bulkhead-hal`, so all of it runs in a host test. It knows
//! nothing of hypercalls, the shell or the table of VMs: the layer above gives it
//! [`VmEvents`](vm::VmEvents) and [`CpuHooks`](sched::CpuHooks).

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod config;
pub mod console;
mod fault;
pub mod guest_tlb;
pub mod keys;
pub mod lapic;
mod links;
pub mod log;
pub mod percpu;
pub mod sched;
pub mod vcpu;
pub mod vcpu_shared;
pub mod vm;
pub mod vpci;

pub use fault::GpFault;
