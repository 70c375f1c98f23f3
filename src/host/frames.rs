//! Physical memory that nobody has yet, and an account of what the hypervisor keeps.

use alloc::alloc::{Layout, alloc_zeroed, dealloc};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_platform::frames::FramePool;
use bulkhead_platform::ranges::RangeSet;
use bulkhead_platform::{MIB, PAGE};
use memory_addr::{PhysAddr, VirtAddr};
use page_table_multiarch::PagingHandler;
use spin::{Mutex, MutexGuard, Once};

use super::{heap, image, paging};

/// What guests' tables and vCPUs may not take. A guest chooses how many of those it asks for, and
/// can be refused; most other uses of the heap are small, and cannot fail without a panic.
const RESERVE: u64 = 3 * MIB;

static POOL: Once<Mutex<FramePool>> = Once::new();
/// Bytes taken from the pool for the hypervisor, and how many of the heap's are guests' tables.
static TAKEN: AtomicU64 = AtomicU64::new(0);
static GUEST_TABLES: AtomicU64 = AtomicU64::new(0);

pub(super) fn init(free: RangeSet) {
    let pool = FramePool::new(free);
    POOL.call_once(|| Mutex::new(pool));
}

/// The heap grows from the pool, so do not use the heap while holding this.
pub(super) fn pool() -> MutexGuard<'static, FramePool> {
    POOL.wait().lock()
}

/// Contiguous pages for the hypervisor's own use, with whatever they held.
pub(super) fn take(bytes: u64, align: u64) -> Option<u64> {
    let range = (POOL.get()?.lock()).allocate(bytes, align, paging::mapped_limit())?;
    TAKEN.fetch_add(range.end - range.start, Relaxed);
    Some(range.start)
}

fn can_spare(bytes: u64) -> bool {
    let in_heap = heap::bytes_free();
    in_heap + pool().free().total_bytes() >= RESERVE + bytes
}

/// Contiguous zeroed pages.
pub fn allocate(bytes: u64, align: u64) -> Option<u64> {
    can_spare(bytes).then_some(())?;
    let address = take(bytes, align)?;
    // SAFETY: the pages are mapped, and nobody else has them.
    unsafe { (address as *mut u8).write_bytes(0, bytes.next_multiple_of(PAGE) as usize) };
    Some(address)
}

/// # Safety
/// The pages were taken from here, and are no longer in use.
pub unsafe fn free(address: u64, bytes: u64) {
    pool().release(address..address + bytes);
    TAKEN.fetch_sub(bytes.next_multiple_of(PAGE), Relaxed);
}

/// All the RAM that the hypervisor has, beyond guests' images and page tables.
pub fn kept_bytes() -> u64 {
    let image = image::whole();
    image.end - image.start + TAKEN.load(Relaxed) - GUEST_TABLES.load(Relaxed)
}

/// Gives page tables their frames from the heap, which copes better than the pool with many small
/// blocks that come and go.
pub struct HeapFrames<const FOR_GUESTS: bool>;

/// For nested and IOMMU tables.
pub type TableFrames = HeapFrames<true>;

fn layout(frames: usize) -> Layout {
    let size = (frames * PAGE as usize).next_power_of_two();
    Layout::from_size_align(size, size.max(PAGE as usize)).expect("tables are small")
}

impl<const FOR_GUESTS: bool> PagingHandler for HeapFrames<FOR_GUESTS> {
    fn alloc_frames(frames: usize, align: usize) -> Option<PhysAddr> {
        let layout = Some(layout(frames)).filter(|layout| layout.align() >= align)?;
        (!FOR_GUESTS || can_spare(layout.size() as u64)).then_some(())?;
        // SAFETY: the size is not zero.
        let block = core::ptr::NonNull::new(unsafe { alloc_zeroed(layout) })?;
        GUEST_TABLES.fetch_add(u64::from(FOR_GUESTS) * layout.size() as u64, Relaxed);
        Some((block.as_ptr() as usize).into())
    }

    fn dealloc_frames(address: PhysAddr, frames: usize) {
        let layout = layout(frames);
        GUEST_TABLES.fetch_sub(u64::from(FOR_GUESTS) * layout.size() as u64, Relaxed);
        // SAFETY: a page table frees only the frames that it was given.
        unsafe { dealloc(address.as_usize() as *mut u8, layout) };
    }

    fn phys_to_virt(address: PhysAddr) -> VirtAddr {
        address.as_usize().into()
    }
}
