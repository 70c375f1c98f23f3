//! Sets of physical addresses.

use alloc::vec::Vec;
use core::ops::Range;

/// A set of addresses, kept as sorted ranges that neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeSet {
    ranges: Vec<Range<u64>>,
}

impl RangeSet {
    pub const fn new() -> Self {
        Self { ranges: Vec::new() }
    }

    pub fn insert(&mut self, mut range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        let first = self.ranges.partition_point(|r| r.end < range.start);
        let last = self.ranges.partition_point(|r| r.start <= range.end);
        for merged in self.ranges.drain(first..last) {
            range = range.start.min(merged.start)..range.end.max(merged.end);
        }
        self.ranges.insert(first, range);
    }

    pub fn remove(&mut self, range: Range<u64>) {
        let first = self.ranges.partition_point(|r| r.end <= range.start);
        let last = self.ranges.partition_point(|r| r.start < range.end);
        if range.is_empty() || first >= last {
            return;
        }
        let below = self.ranges[first].start..range.start;
        let above = range.end..self.ranges[last - 1].end;
        self.ranges.drain(first..last);
        self.insert(below);
        self.insert(above);
    }

    /// The ranges, lowest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> + '_ {
        self.ranges.iter().cloned()
    }

    pub fn contains(&self, range: &Range<u64>) -> bool {
        let candidate = self.ranges.partition_point(|r| r.end < range.end);
        let candidate = self.ranges.get(candidate);
        candidate.is_some_and(|r| r.start <= range.start)
    }

    pub fn total_bytes(&self) -> u64 {
        self.iter().map(|range| range.end - range.start).sum()
    }

    /// The highest `bytes` of the set that lie in one piece `within` a range and start at a
    /// multiple of `align`.
    pub fn highest(&self, bytes: u64, align: u64, within: Range<u64>) -> Option<Range<u64>> {
        self.iter().rev().find_map(|range| {
            let start = range.end.min(within.end).checked_sub(bytes)?;
            let start = start - start.checked_rem(align)?;
            (start >= range.start.max(within.start)).then_some(start..start + bytes)
        })
    }

    /// Makes room, so that the set can split into `additional` more ranges without the heap.
    pub fn reserve(&mut self, additional: usize) {
        self.ranges.reserve_exact(additional);
    }

    /// Whether the set can gain a range without the heap.
    pub fn has_room(&self) -> bool {
        self.ranges.len() < self.ranges.capacity()
    }
}

impl FromIterator<Range<u64>> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut set = Self::new();
        ranges.into_iter().for_each(|range| set.insert(range));
        set
    }
}

/// Whether two ranges have an address in common.
pub fn overlap<T: Ord + Copy>(one: &Range<T>, other: &Range<T>) -> bool {
    one.start.max(other.start) < one.end.min(other.end)
}

/// The smallest range of whole `unit`s that covers `range`.
pub fn round_out(range: Range<u64>, unit: u64) -> Range<u64> {
    range.start / unit * unit..range.end.div_ceil(unit).saturating_mul(unit)
}

/// The whole `unit`s inside `range`.
pub fn round_in(range: Range<u64>, unit: u64) -> Range<u64> {
    range.start.div_ceil(unit).saturating_mul(unit)..range.end / unit * unit
}
