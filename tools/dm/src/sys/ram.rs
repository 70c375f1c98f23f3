//! A VM's RAM, as memory of this process.
//!
//! It comes from the pool of huge pages where that is large enough, and else from transparent huge
//! pages. Linux's driver takes any page for the start of its compound page, so the mapping starts
//! on a large page's boundary.

use std::ops::{Deref, Range};

use anyhow::{Context, Result};
use bulkhead_loader::MemoryMap;
use libc::{MAP_ANONYMOUS, MAP_HUGE_2MB, MAP_HUGETLB, MAP_PRIVATE, PROT_READ, PROT_WRITE};
use vm_memory::{
    GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion, GuestRegionMmap,
    MmapRegion,
};

const RIGHTS: i32 = PROT_READ | PROT_WRITE;
const PRIVATE: i32 = MAP_ANONYMOUS | MAP_PRIVATE;

pub struct Ram {
    /// Points into `mapping`, so it is lent out and never cloned.
    regions: GuestMemoryMmap,
    mapping: MmapRegion,
}

impl Ram {
    pub const LARGE_PAGE: u64 = 2 << 20;

    /// Zeroed memory in the standard layout.
    pub fn new(size: u64) -> Result<Self> {
        let large_page = Self::LARGE_PAGE as usize;
        let length = (size as usize).next_multiple_of(large_page);
        let mapping = MmapRegion::build(None, length, RIGHTS, PRIVATE | MAP_HUGETLB | MAP_HUGE_2MB)
            .or_else(|_| MmapRegion::build(None, length + large_page, RIGHTS, PRIVATE))?;
        let mut next = mapping.as_ptr().map_addr(|address| address.next_multiple_of(large_page));
        // SAFETY: the range lies in the mapping, and the advice changes no contents. Without
        // transparent huge pages it fails, and small pages serve.
        unsafe { libc::madvise(next.cast(), size as usize, libc::MADV_HUGEPAGE) };

        let mut regions = Vec::new();
        for range in MemoryMap::standard(size).ram() {
            let length = (range.end - range.start) as usize;
            // SAFETY: the ranges add up to `size`, which the mapping has from its first boundary.
            let region = unsafe { MmapRegion::build_raw(next, length, RIGHTS, PRIVATE) }?;
            regions.push(
                GuestRegionMmap::new(region, GuestAddress(range.start)).context("too much RAM")?,
            );
            next = next.wrapping_add(length);
        }
        Ok(Self { regions: GuestMemoryMmap::from_regions(regions)?, mapping })
    }

    pub fn is_from_pool(&self) -> bool {
        self.mapping.flags() & MAP_HUGETLB != 0
    }

    /// Where this process has a range of guest addresses.
    pub fn own_address(&self, range: &Range<u64>) -> Option<u64> {
        let slice =
            self.regions.get_slice(GuestAddress(range.start), (range.end - range.start) as usize);
        Some(slice.ok()?.ptr_guard().as_ptr() as u64)
    }

    pub fn scrub(&self) {
        for region in self.regions.iter() {
            // SAFETY: the region is mapped and writable, and no reference ever points into it.
            unsafe { region.as_ptr().write_bytes(0, region.len() as usize) };
        }
    }
}

impl Deref for Ram {
    type Target = GuestMemoryMmap;

    fn deref(&self) -> &GuestMemoryMmap {
        &self.regions
    }
}
