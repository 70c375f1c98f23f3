//! Frames for nested and IOMMU tables.
//!
//! A guest decides how many come and go, so they stay off the heap, whose free lists are searched.
//! Here taking and freeing one take constant time.

use core::arch::asm;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst, fence};

use bulkhead_hal::{PagingHandler, TableMemory};
use bulkhead_platform::PAGE;
use bulkhead_types::PAGE_SIZE;
use memory_addr::{PhysAddr, VirtAddr};
use spin::Mutex;

use super::{frames, heap};

/// How many frames leave the pool at a time. They never return to it.
const BATCH: u64 = 16;

/// The frames that are free. Each begins with the address of the next.
struct FreeList {
    first: usize,
    free: u64,
    /// All that have left the pool.
    total: u64,
}

static LIST: Mutex<FreeList> = Mutex::new(FreeList { first: 0, free: 0, total: 0 });

impl FreeList {
    /// # Safety
    /// The frame is identity-mapped, and nothing else uses it.
    unsafe fn push(&mut self, frame: usize) {
        // SAFETY: see above.
        unsafe { (frame as *mut usize).write(self.first) };
        (self.first, self.free) = (frame, self.free + 1);
    }

    fn pop(&mut self) -> Option<usize> {
        self.free = self.free.checked_sub(1)?;
        // SAFETY: `push` wrote this word, and the frame has been the list's since.
        let next = unsafe { (self.first as *const usize).read() };
        Some(core::mem::replace(&mut self.first, next))
    }
}

pub fn bytes_in_use() -> u64 {
    let list = LIST.lock();
    (list.total - list.free) * PAGE
}

pub fn bytes_free() -> u64 {
    LIST.lock().free * PAGE
}

/// Takes frames from the pool. Gives one, and puts the others on the list.
fn take_from_pool() -> Option<usize> {
    let take = |count: u64| {
        let start =
            (heap::spare_bytes() >= count * PAGE).then(|| frames::take(count * PAGE, PAGE))??;
        Some((start.as_usize(), count))
    };
    let (start, count) = take(BATCH).or_else(|| take(1))?;
    let mut list = LIST.lock();
    list.total += count;
    for index in 1..count as usize {
        // SAFETY: the pool gives mapped pages that nobody else has.
        unsafe { list.push(start + index * PAGE_SIZE) };
    }
    Some(start)
}

pub struct TableFrames;

impl PagingHandler for TableFrames {
    fn alloc_frames(count: usize, align: usize) -> Option<PhysAddr> {
        if count != 1 || align > PAGE_SIZE {
            return None;
        }
        let listed = LIST.lock().pop();
        let frame = listed.or_else(take_from_pool)?;
        // SAFETY: the frame is identity-mapped, and nobody else has it.
        unsafe { (frame as *mut u8).write_bytes(0, PAGE_SIZE) };
        Some(frame.into())
    }

    fn dealloc_frames(frame: PhysAddr, _count: usize) {
        // SAFETY: a page table frees only the frames that it was given. No safe crate can name
        // this type.
        unsafe { LIST.lock().push(frame.as_usize()) };
    }

    fn phys_to_virt(address: PhysAddr) -> VirtAddr {
        address.as_usize().into()
    }
}

// SAFETY: a frame is a zeroed page of the pool, which is identity-mapped.
unsafe impl TableMemory for TableFrames {
    fn available() -> usize {
        ((heap::spare_bytes() + bytes_free()) / PAGE) as usize
    }

    fn write_back(entries: &[AtomicU64]) {
        const WORDS_IN_LINE: usize = 8;
        // Unless the first entry starts a line, the last may lie in one more.
        for entry in entries.iter().step_by(WORDS_IN_LINE).chain(entries.last()) {
            // SAFETY: flushing a line of valid memory changes nothing that Rust can see.
            unsafe { asm!("clflush [{}]", in(reg) entry, options(nostack)) };
        }
        fence(SeqCst);
    }
}
