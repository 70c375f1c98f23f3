//! Page tables' frames, from the test's own heap, and an IOMMU's way of walking them.

use std::alloc::{Layout, alloc_zeroed, dealloc};
use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_hal::{DmaRoot, PagingHandler, TableMemory};
use memory_addr::{PhysAddr, VirtAddr};

/// What the quotas are divided from: 64 MiB.
const POOL: usize = 16 << 10;

thread_local!(static FRAMES: Cell<usize> = const { Cell::new(0) });

/// How many frames this thread's page tables have.
pub fn table_frames() -> usize {
    FRAMES.get()
}

pub struct HeapTables;

fn layout(frames: usize) -> Layout {
    Layout::from_size_align(frames * 4096, 4096).unwrap()
}

impl PagingHandler for HeapTables {
    fn alloc_frames(frames: usize, _align: usize) -> Option<PhysAddr> {
        FRAMES.set(FRAMES.get() + frames);
        // SAFETY: the size is not zero.
        Some((unsafe { alloc_zeroed(layout(frames)) } as usize).into())
    }

    fn dealloc_frames(address: PhysAddr, frames: usize) {
        FRAMES.set(FRAMES.get() - frames);
        // SAFETY: a page table frees only the frames that it was given.
        unsafe { dealloc(address.as_usize() as *mut u8, layout(frames)) };
    }

    fn phys_to_virt(address: PhysAddr) -> VirtAddr {
        address.as_usize().into()
    }
}

// SAFETY: a frame is a zeroed block of the heap, and its "physical" address is its pointer.
unsafe impl TableMemory for HeapTables {
    fn available() -> usize {
        POOL.saturating_sub(FRAMES.get())
    }

    fn write_back(_: &[AtomicU64]) {}
}

pub struct DmaPage {
    pub range: Range<u64>,
    pub target: u64,
    pub writable: bool,
}

/// Every page of a four-level table in VT-d's format.
pub fn walk(root: &DmaRoot) -> Vec<DmaPage> {
    let mut pages = Vec::new();
    // SAFETY: the root keeps its table alive.
    unsafe { walk_level(root.address().as_u64(), 0, 1 << 39, &mut pages) };
    pages
}

/// # Safety
/// `level` is a frame of a table that is alive.
unsafe fn walk_level(level: u64, start: u64, span: u64, pages: &mut Vec<DmaPage>) {
    const READ: u64 = 1 << 0;
    const WRITE: u64 = 1 << 1;
    const LARGE: u64 = 1 << 7;
    // SAFETY: see above.
    let entries = unsafe { &*(level as *const [AtomicU64; 512]) };
    for (index, entry) in (0..).zip(entries) {
        let entry = entry.load(Relaxed);
        let (start, target) = (start + index * span, entry & 0x000f_ffff_ffff_f000);
        if entry & READ == 0 {
            continue;
        }
        if span == 4096 || entry & LARGE != 0 {
            pages.push(DmaPage {
                range: start..start + span,
                target,
                writable: entry & WRITE != 0,
            });
        } else {
            // SAFETY: the entry leads to another frame of the same table.
            unsafe { walk_level(target, start, span / 512, pages) };
        }
    }
}
