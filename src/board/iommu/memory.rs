//! Memory that an IOMMU reads by itself.
//!
//! Many units do not snoop the CPU's caches, so every change is written back at once.

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bulkhead_hal::{OutOfFrames, PagingHandler, TableMemory};
use bulkhead_types::{HostPhys, PAGE_SIZE};
use memory_addr::PhysAddr;

use crate::memory::{kept, table_frames::TableFrames};

pub const WORDS: usize = PAGE_SIZE / size_of::<u64>();

/// A page that starts out zeroed.
pub struct Frame(PhysAddr);

impl Frame {
    pub fn new() -> Result<Self, OutOfFrames> {
        let frame = Self(TableFrames::alloc_frame().ok_or(OutOfFrames)?);
        TableFrames::write_back(frame.words());
        Ok(frame)
    }

    pub fn address(&self) -> HostPhys {
        self.0.as_usize().into()
    }

    pub fn words(&self) -> &[AtomicU64; WORDS] {
        // SAFETY: the page is identity-mapped, and ours until it is dropped.
        unsafe { &*(self.0.as_usize() as *const _) }
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        TableFrames::dealloc_frame(self.0);
    }
}

/// Contiguous zeroed pages that are never freed.
pub fn permanent(words: usize) -> Result<&'static [AtomicU64], OutOfFrames> {
    let bytes = words * size_of::<u64>();
    let start = kept::allocate(bytes as u64)?;
    // SAFETY: the pages are identity-mapped, and nothing else has them.
    let words = unsafe { core::slice::from_raw_parts(start.as_usize() as *const AtomicU64, words) };
    TableFrames::write_back(words);
    Ok(words)
}

pub fn publish(word: &AtomicU64, value: u64) {
    word.store(value, SeqCst);
    TableFrames::write_back(core::slice::from_ref(word));
}
