//! The devices that the hypervisor drives itself, how it finds them, and how it ends a run.

mod clocks;
pub mod console;
mod detect;
pub mod iommu;
pub mod pci;
pub mod power;
mod processor;
mod rtc;
mod serial;
pub mod termination;

pub use detect::Board;
