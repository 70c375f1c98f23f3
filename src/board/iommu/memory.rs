//! Memory that an IOMMU reads by itself.
//!
//! Many units do not snoop the CPU's caches, so every change is written back at once.

use core::arch::asm;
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

/// Changes two words at once, so that a unit never reads one of each.
pub fn publish_pair(pair: &[AtomicU64; 2], [low, high]: [u64; 2]) {
    assert!(pair.as_ptr().addr().is_multiple_of(16));
    // SAFETY: the pair is aligned, and every CPU that can virtualize has the instruction. RBX is
    // put back. A failed comparison loads the present value, for the next.
    unsafe {
        asm!(
            "xchg rbx, rsi",
            "2: lock cmpxchg16b [rdi]",
            "jnz 2b",
            "mov rbx, rsi",
            in("rdi") pair.as_ptr(), inout("rsi") low => _, in("rcx") high, out("rax") _, out("rdx") _,
            options(nostack),
        );
    }
    TableFrames::write_back(pair);
}
