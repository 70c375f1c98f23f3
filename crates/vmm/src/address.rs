//! Addresses that carry their address space in their type.

use core::sync::atomic::AtomicU64;

pub const PAGE_SIZE: usize = memory_addr::PAGE_SIZE_4K;

/// A page of RAM that a guest may be writing at this moment, which is why it is made of atomics.
pub type Page = [AtomicU64; PAGE_SIZE / 8];

/// An address in the machine's own physical address space.
pub type HostPhys = memory_addr::PhysAddr;

memory_addr::def_usize_addr! {
    /// An address in one VM's physical address space. It gives no access until that VM's memory
    /// has translated it.
    pub type GuestPhys;
}

memory_addr::def_usize_addr_formatter! {
    GuestPhys = "GPA:{}";
}

impl From<u64> for GuestPhys {
    fn from(address: u64) -> Self {
        Self::from_usize(address as usize)
    }
}

impl GuestPhys {
    pub const fn as_u64(self) -> u64 {
        self.as_usize() as u64
    }
}
