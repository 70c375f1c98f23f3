//! The allocator of physical memory.
//!
//! It hands out the highest addresses first, because the Service VM is identity-mapped and needs
//! the low ones. The heap grows from this pool, so once built the pool never uses the heap.

use core::ops::Range;

use crate::ranges::{RangeSet, round_out};
use crate::{MIB, PAGE};

/// How many allocations may be live at once. Each can split the free memory once more.
pub const MAX_ALLOCATIONS: usize = 2000;

pub struct FramePool {
    free: RangeSet,
    allocations: usize,
}

impl FramePool {
    /// A pool of the pages in `free`.
    pub fn new(mut free: RangeSet) -> Self {
        free.reserve(MAX_ALLOCATIONS);
        Self { free, allocations: 0 }
    }

    /// Takes whole pages that end at or below `limit`. The first MiB is never chosen.
    pub fn allocate(&mut self, bytes: u64, align: u64, limit: u64) -> Option<Range<u64>> {
        let bytes = bytes.checked_next_multiple_of(PAGE)?;
        let range = self.free.highest(bytes, align.max(PAGE), MIB..limit)?;
        self.claim(range.clone()).then_some(range)
    }

    /// Takes exactly the pages of `range`, if all of them are free.
    pub fn claim(&mut self, range: Range<u64>) -> bool {
        let range = round_out(range, PAGE);
        let available = self.allocations < MAX_ALLOCATIONS && self.free.contains(&range);
        if available {
            self.free.remove(range);
            self.allocations += 1;
        }
        available
    }

    /// Takes up to `bytes` from the start of the lowest free range, for good.
    pub fn take_lowest(&mut self, bytes: u64) -> Option<Range<u64>> {
        let lowest = self.free.iter().next()?;
        let range = lowest.start..lowest.end.min(lowest.start.saturating_add(bytes / PAGE * PAGE));
        self.free.remove(range.clone());
        (!range.is_empty()).then_some(range)
    }

    /// Takes back one allocation, or memory that was in use when the pool was made.
    pub fn release(&mut self, range: Range<u64>) {
        self.free.insert(round_out(range, PAGE));
        self.allocations = self.allocations.saturating_sub(1);
    }

    pub fn free(&self) -> &RangeSet {
        &self.free
    }
}
