//! VMs, vCPUs, exits, scheduling and hypercalls.

#![no_std]
#![forbid(unsafe_code)]
