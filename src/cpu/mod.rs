//! One physical CPU: its own state, its MSRs, its TSC, and the instructions that reach devices.

pub mod cache;
mod features;
pub mod firmware;
pub mod idt;
pub mod interrupts;
pub mod io;
pub mod local;
pub mod microcode;
pub mod msr;
pub mod port;
pub mod random;
pub mod stop;
pub mod tsc;

pub use features::{ThisCpu, cpuid, features, hide_unusable_features};
