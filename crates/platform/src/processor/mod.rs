//! What a real processor needs before it runs guests: microcode, workarounds for its errata, a
//! frequency, and rules for bus locks and machine checks.
//!
//! Each decision is a pure function of CPUID and MSRs. The hypervisor only carries it out.

pub mod bus_locks;
pub mod errata;
pub mod frequency;
pub mod machine_check;
pub mod microcode;
pub mod topology;
pub mod tsc_skew;

pub use crate::cpu::{Identity, MsrChange, Vendor, Zen, intel};
