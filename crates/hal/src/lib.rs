//! What the hardware must provide, as traits over owned values.
//!
//! Whatever could break the hypervisor's memory is reached only through a value that safe code
//! cannot make. Its constructor is `unsafe`, and says what its maker must know to be true.
//!
//! | Value | Gives | Made by |
//! |---|---|---|
//! | [`Frames`] | RAM that holds nothing of the hypervisor's | the pool |
//! | [`IoRegion`] | a device's registers or ports | [`Hardware::open`] |
//! | [`Rmrr`] | memory that firmware has reserved for DMA | [`Hardware::open_rmrr`] |
//! | [`NestedRoot`], [`DmaRoot`] | a page table that maps only those three | `bulkhead-mm` |
//! | [`PhysicalCpu`] | its vCPUs' registers and guests, one vCPU at a time | each CPU's start-up |
//!
//! So safe code cannot turn an address into memory:
//!
//! ```compile_fail,E0133
//! # use bulkhead_hal::{Frames, RamAccess};
//! fn forge(access: &'static dyn RamAccess) -> Frames {
//!     Frames::new(0x10_0000.into(), 0x1000, access)
//! }
//! ```
//!
//! It cannot write to an address of its choice:
//!
//! ```compile_fail,E0133
//! # use bulkhead_hal::IoAccess;
//! # use bulkhead_types::{Space, Width};
//! fn poke(access: &dyn IoAccess) {
//!     access.write(Space::Mmio, 0x10_0000, Width::Byte, 0);
//! }
//! ```
//!
//! It cannot give a guest a page table of its own making:
//!
//! ```compile_fail,E0133
//! # use bulkhead_hal::NestedRoot;
//! NestedRoot::new(0x10_0000.into(), std::sync::Arc::new(()));
//! ```
//!
//! And it cannot use one vCPU after it has bound another:
//!
//! ```compile_fail,E0499
//! # use bulkhead_hal::{ArchVcpu, PhysicalCpu, VcpuHandle};
//! fn run_both<A: ArchVcpu>(cpu: &mut PhysicalCpu<A>, first: &VcpuHandle, second: &VcpuHandle) {
//!     let stale = cpu.bind(first);
//!     cpu.bind(second).run();
//!     stale.run();
//! }
//! ```

#![no_std]

extern crate alloc;

mod apic_loan;
mod exit;
mod frames;
mod hardware;
mod host;
mod io;
mod iommu;
mod line_masks;
mod maintenance;
mod msr;
mod paging;
mod physical_cpu;
mod vcpu;

pub use apic_loan::*;
pub use exit::*;
pub use frames::*;
pub use hardware::*;
pub use host::*;
pub use io::*;
pub use iommu::*;
pub use line_masks::*;
pub use maintenance::*;
pub use msr::*;
pub use paging::*;
pub use physical_cpu::*;
pub use vcpu::*;
