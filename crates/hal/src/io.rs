//! The registers and ports of the board's devices.

use bulkhead_types::{IoRange, Space, Width};

/// One access to a port or to device memory.
pub trait IoAccess: Sync {
    /// # Safety
    /// The access lies in an [`IoRegion`].
    unsafe fn read(&self, space: Space, address: u64, width: Width) -> u64;

    /// # Safety
    /// The access lies in an [`IoRegion`].
    unsafe fn write(&self, space: Space, address: u64, width: Width, value: u64);
}

/// Registers or ports that a VM may be given. Accesses are by offset, and stay inside.
pub struct IoRegion {
    range: IoRange,
    access: &'static dyn IoAccess,
}

impl IoRegion {
    /// # Safety
    /// `access` reaches the range. It shares no page with RAM, and no page or port with a device
    /// that the hypervisor relies on, such as an APIC or an IOMMU.
    pub unsafe fn new(range: IoRange, access: &'static dyn IoAccess) -> Self {
        Self { range, access }
    }

    pub fn range(&self) -> IoRange {
        self.range
    }

    /// Beyond the end, this gives all ones.
    pub fn read(&self, offset: u64, width: Width) -> u64 {
        let Some(address) = self.address_of(offset, width) else {
            return width.mask();
        };
        // SAFETY: the access lies in this region.
        unsafe { self.access.read(self.range.space, address, width) }
    }

    /// Beyond the end, this does nothing.
    pub fn write(&self, offset: u64, width: Width, value: u64) {
        if let Some(address) = self.address_of(offset, width) {
            // SAFETY: the access lies in this region.
            unsafe { self.access.write(self.range.space, address, width, value) }
        }
    }

    fn address_of(&self, offset: u64, width: Width) -> Option<u64> {
        let end = offset.checked_add(width as u64)?;
        (end <= self.range.size).then(|| self.range.base + offset)
    }
}
