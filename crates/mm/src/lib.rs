//! Who owns each page, and the page tables of guests and devices.
//!
//! No other code writes an EPT, an NPT or an IOMMU's table, and no public function here takes a
//! host address to map. A caller shows a [`Ram`] or a [`DeviceRange`], which only the [`Memory`]'s
//! ledger makes, and the ledger's owner must be the VM whose [`AddressSpace`] is to change.

#![no_std]

extern crate alloc;

mod audit;
mod dma;
mod ledger;
mod mapping;
mod memory;
mod quota;
mod space;
mod table;

pub use audit::{Allowance, DmaTable, Offence, Tally, Violation, Walker};
pub use dma::{DmaDomain, FirmwareDomain};
pub use ledger::{DeviceRange, Owner, Ram};
pub use mapping::{ADDRESS_LIMIT, Caching, MapError, Mapping, Run, whole_pages};
pub use memory::Memory;
pub use quota::Quota;
pub use space::{
    AddressSpace, LoanChange, MmioKind, MmioMapping, MmioSource, SECURE_RAM, VcpuTlbs, World,
};
