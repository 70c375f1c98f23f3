//! Gives VMs the board's physical devices.
//!
//! A function, a range or a line belongs to one VM at a time. No register that a guest writes
//! decides where hardware decodes or where it sends an interrupt, and with an IOMMU a device reaches
//! only its VM's RAM. What cannot be kept apart is refused, with the reason.
//!
//! The [`Inventory`] is what the board has, and [`Passthrough`] divides it. Each VM works through
//! its own [`Assignment`].

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod acs;
mod assign;
mod assignment;
mod audit;
mod division;
mod dma;
mod function;
mod guest;
mod handover;
mod inventory;
mod layout;
mod listing;
mod physical;
mod placement;
mod quirks;
mod refusal;
mod reset;
mod resources;
mod routes;
mod scan;
mod screen;
mod source;
mod vectors;
mod windows;
mod wiring;

pub use assignment::Assignment;
pub use division::Passthrough;
pub use guest::{Destination, Guest, RateLimitedLog, VmHandle};
pub use handover::Handover;
pub use inventory::{Inventory, PhysicalDevices};
pub use refusal::Refusal;
