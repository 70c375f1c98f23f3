//! The allocator of physical memory.
//!
//! It hands out the highest addresses first, because the Service VM is identity-mapped and needs
//! the low ones. The heap grows from this pool, so once built the pool never uses the heap.

use core::ops::Range;

use crate::ranges::{RangeSet, round_out};
use crate::{MIB, PAGE};

/// How many more pieces the free memory may fall into than it had at first.
pub const MAX_SPLITS: usize = 2000;

pub struct FramePool {
    free: RangeSet,
}

impl FramePool {
    /// A pool of the pages in `free`.
    pub fn new(mut free: RangeSet) -> Self {
        free.reserve(MAX_SPLITS);
        Self { free }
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
        let available = self.free.has_room() && self.free.contains(&range);
        if available {
            self.free.remove(range);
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

    /// Takes pages back. They are lost if they would be one piece too many.
    pub fn release(&mut self, range: Range<u64>) {
        let range = round_out(range, PAGE);
        let joins = self.free.iter().any(|free| free.end == range.start || free.start == range.end);
        if joins || self.free.has_room() {
            self.free.insert(range);
        }
    }

    pub fn free(&self) -> &RangeSet {
        &self.free
    }
}
