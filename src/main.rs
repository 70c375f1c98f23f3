//! The Bulkhead hypervisor.

#![no_std]
#![no_main]
