//! Memory that an IOMMU reads by itself.
//!
//! Many units do not snoop the CPU's caches, so every change is written back at once.

use core::arch::asm;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst, fence};

use bulkhead_vmm::arch::OutOfFrames;
use memory_addr::{PAGE_SIZE_4K, PhysAddr};
use page_table_multiarch::PagingHandler;

use crate::host::frames::{self, TableFrames};

pub const WORDS: usize = PAGE_SIZE_4K / size_of::<u64>();
const WORDS_IN_LINE: usize = 8;

/// A page that starts out zeroed.
pub struct Frame(PhysAddr);

impl Frame {
    pub fn new() -> Result<Self, OutOfFrames> {
        let frame = Self(TableFrames::alloc_frame().ok_or(OutOfFrames)?);
        frame.words().iter().for_each(|word| word.store(0, SeqCst));
        write_back(frame.words());
        Ok(frame)
    }

    pub fn address(&self) -> u64 {
        self.0.as_usize() as u64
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
    let start = frames::allocate(bytes as u64, PAGE_SIZE_4K as u64).ok_or(OutOfFrames)?;
    // SAFETY: the pages are identity-mapped, and nothing else has them.
    let words = unsafe { core::slice::from_raw_parts(start as *const AtomicU64, words) };
    write_back(words);
    Ok(words)
}

pub fn publish(word: &AtomicU64, value: u64) {
    word.store(value, SeqCst);
    write_back(core::slice::from_ref(word));
}

/// `words` starts a cache line, or lies within one.
fn write_back(words: &[AtomicU64]) {
    for word in words.iter().step_by(WORDS_IN_LINE) {
        // SAFETY: flushing a line of valid memory changes nothing that Rust can see.
        unsafe { asm!("clflush [{}]", in(reg) word, options(nostack)) };
    }
    fence(SeqCst);
}
