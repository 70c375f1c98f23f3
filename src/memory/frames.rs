//! Physical memory that nobody has yet.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_platform::frames::FramePool;
use bulkhead_platform::{GIB, PAGE};
use bulkhead_types::{HostPhys, ranges::RangeSet};
use spin::{Mutex, MutexGuard, Once};

/// What the tables of `boot/entry.S` map.
pub const EARLY_LIMIT: u64 = 4 * GIB;

static POOL: Once<Mutex<FramePool>> = Once::new();
/// RAM below this address is mapped, or 0 while that is `EARLY_LIMIT`.
static MAPPED_LIMIT: AtomicU64 = AtomicU64::new(0);
/// Bytes taken from the pool for the hypervisor.
static TAKEN: AtomicU64 = AtomicU64::new(0);

pub(super) fn init(free: RangeSet) {
    let pool = FramePool::new(free);
    POOL.call_once(|| Mutex::new(pool));
}

pub(super) fn set_mapped_limit(limit: u64) {
    MAPPED_LIMIT.store(limit, Relaxed);
}

/// The heap grows from the pool, so do not use the heap while holding this.
pub(super) fn pool() -> MutexGuard<'static, FramePool> {
    POOL.get().expect("taking memory over comes first").lock()
}

pub fn free_bytes() -> u64 {
    pool().free().total_bytes()
}

pub(super) fn taken_bytes() -> u64 {
    TAKEN.load(Relaxed)
}

/// The highest page that is free in `within`. It stays in the pool.
pub fn highest_free_page(within: core::ops::Range<u64>) -> Option<HostPhys> {
    Some(HostPhys::new(pool().free().highest(PAGE, PAGE, within)?.start))
}

/// Contiguous pages for the hypervisor's own use, with whatever they held.
pub(super) fn take(bytes: u64, align: u64) -> Option<HostPhys> {
    let limit = MAPPED_LIMIT.load(Relaxed).max(EARLY_LIMIT);
    let range = POOL.get()?.lock().allocate(bytes, align, limit)?;
    TAKEN.fetch_add(range.end - range.start, Relaxed);
    Some(HostPhys::new(range.start))
}

/// # Safety
/// The pages were taken from here, and are no longer in use.
pub unsafe fn free(start: HostPhys, bytes: u64) {
    pool().release(start.as_u64()..start.as_u64() + bytes);
    TAKEN.fetch_sub(bytes.next_multiple_of(PAGE), Relaxed);
}
