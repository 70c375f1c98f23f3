//! RAM for guests.

use alloc::{string::String, vec::Vec};
use core::ops::Range;

use bulkhead_types::{HostPhys, PAGE_SIZE, ram::Page};

/// The RAM that nobody has yet. What it gives out never comes back.
pub trait RamPool: Sync {
    /// Takes contiguous RAM: at `at`, or else as high as it fits and aligned for the largest pages
    /// that it can use. It is not zeroed.
    fn claim(&self, size: usize, at: Option<HostPhys>) -> Option<Frames>;

    /// Takes the lowest `limit` bytes that are free, or all of them, in rising order. `reserve`
    /// bytes stay behind for later page tables and vCPUs.
    fn claim_low(&self, limit: Option<usize>, reserve: usize) -> Vec<Frames>;

    /// The most that [`claim`](Self::claim) could give.
    fn largest_free(&self) -> usize;

    /// Takes whole pages of SGX's enclave page cache, or says why it cannot.
    fn claim_epc(&self, _size: usize) -> Result<Vec<EpcPages>, String> {
        Err("this machine has none".into())
    }
}

/// How the hypervisor reaches guests' RAM. Guests and devices use it meanwhile, so every access
/// must act as an atomic one.
pub trait RamAccess: Sync {
    /// # Safety
    /// `start` begins a page of some [`Frames`].
    unsafe fn page(&self, start: HostPhys) -> &'static Page;

    /// # Safety
    /// The range is whole pages of some [`Frames`].
    unsafe fn zero(&self, start: HostPhys, size: usize);

    /// # Safety
    /// The range lies in some [`Frames`].
    unsafe fn write(&self, start: HostPhys, bytes: &[u8]);
}

/// Contiguous pages of RAM that hold nothing of the hypervisor's, now or later.
pub struct Frames {
    range: Range<HostPhys>,
    access: &'static dyn RamAccess,
}

impl Frames {
    /// # Safety
    /// These are whole pages of RAM that `access` reaches. Nothing else has them, and nothing but
    /// guests ever will.
    pub unsafe fn new(start: HostPhys, size: usize, access: &'static dyn RamAccess) -> Self {
        Self { range: start..start + size, access }
    }

    #[inline]
    pub fn range(&self) -> Range<HostPhys> {
        self.range.clone()
    }

    pub fn start(&self) -> HostPhys {
        self.range.start
    }

    pub fn size(&self) -> usize {
        self.range.end - self.range.start
    }

    /// The page that holds `address`, if that is one of these.
    #[inline]
    pub fn page(&self, address: HostPhys) -> Option<&'static Page> {
        if !self.range.contains(&address) {
            return None;
        }
        // SAFETY: the page is ours.
        Some(unsafe { self.access.page(address - address.as_usize() % PAGE_SIZE) })
    }

    /// # Panics
    /// If the range is not whole pages of these frames.
    pub fn zero(&self, start: HostPhys, size: usize) {
        assert!((start.as_usize() | size).is_multiple_of(PAGE_SIZE));
        self.assert_holds(start, size);
        // SAFETY: the pages are ours.
        unsafe { self.access.zero(start, size) }
    }

    /// # Panics
    /// If the range does not lie in these frames.
    pub fn write(&self, start: HostPhys, bytes: &[u8]) {
        self.assert_holds(start, bytes.len());
        // SAFETY: the bytes are ours.
        unsafe { self.access.write(start, bytes) }
    }

    fn assert_holds(&self, start: HostPhys, size: usize) {
        let holds = self.range.contains(&start) && size <= self.range.end - start;
        assert!(holds, "{size:#x} bytes at {start:?} lie outside {:?}", self.range);
    }
}

/// How the hypervisor frees a page of the enclave page cache. It can neither read nor write one.
pub trait EpcAccess: Sync {
    /// Runs EREMOVE, and says whether the page is free now.
    ///
    /// # Safety
    /// `page` begins a page of some [`EpcPages`].
    unsafe fn remove(&self, page: HostPhys) -> bool;
}

/// Contiguous pages of SGX's enclave page cache (EPC).
pub struct EpcPages {
    range: Range<HostPhys>,
    access: &'static dyn EpcAccess,
}

impl EpcPages {
    /// # Safety
    /// These are whole pages of the EPC that `access` reaches, and nothing else has them.
    pub unsafe fn new(range: Range<HostPhys>, access: &'static dyn EpcAccess) -> Self {
        Self { range, access }
    }

    pub fn range(&self) -> Range<HostPhys> {
        self.range.clone()
    }

    pub fn size(&self) -> usize {
        self.range.end - self.range.start
    }

    /// Takes a page from its enclave, if it has one, and says whether it is free now. An enclave's
    /// control page is not, as long as that has others.
    ///
    /// # Panics
    /// If there are not so many pages, or if a guest is using this one for an SGX instruction.
    pub fn remove(&self, index: usize) -> bool {
        assert!(index < self.size() / PAGE_SIZE);
        // SAFETY: the page is ours.
        unsafe { self.access.remove(self.range.start + index * PAGE_SIZE) }
    }
}

/// A reserved memory region (VT-d specification, section 8.4): memory that firmware goes on using
/// through a device, and that the hypervisor never uses.
pub struct Rmrr(Range<HostPhys>);

impl Rmrr {
    /// # Safety
    /// Firmware has reserved these whole pages, and none of them is in the map of usable RAM.
    pub unsafe fn new(range: Range<HostPhys>) -> Self {
        Self(range)
    }

    pub fn range(&self) -> Range<HostPhys> {
        self.0.clone()
    }
}
