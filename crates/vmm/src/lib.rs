//! VMs, vCPUs, exits, scheduling and hypercalls.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod address;
pub mod arch;
pub mod host;
pub mod passthrough;
