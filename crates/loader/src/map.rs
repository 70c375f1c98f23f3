//! The memory map that a guest is given.

use alloc::vec::Vec;
use core::ops::Range;

use crate::layout::{HIGH_RAM_START, LOW_RAM_END};

/// Numbered as E820 and both versions of Multiboot number them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RegionKind {
    Ram = 1,
    Reserved = 2,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Region {
    pub range: Range<u64>,
    pub kind: RegionKind,
}

impl Region {
    pub fn ram(range: Range<u64>) -> Self {
        Self { range, kind: RegionKind::Ram }
    }

    pub fn reserved(range: Range<u64>) -> Self {
        Self { range, kind: RegionKind::Reserved }
    }

    /// Start, length and kind, which is how every boot protocol lists a region.
    pub(crate) fn e820_entry(&self) -> [u32; 5] {
        let Range { start, end } = self.range;
        let [a, b, c, d] = zerocopy::transmute!([start, end - start]);
        [a, b, c, d, self.kind as u32]
    }
}

/// Sorted regions that do not overlap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemoryMap {
    regions: Vec<Region>,
}

impl MemoryMap {
    /// Takes regions in any order. Where they overlap, reserved wins.
    pub fn new(regions: impl IntoIterator<Item = Region>) -> Self {
        let given: Vec<_> = regions.into_iter().collect();
        let mut edges: Vec<_> = given.iter().flat_map(|r| [r.range.start, r.range.end]).collect();
        edges.sort_unstable();
        edges.dedup();

        let mut regions: Vec<Region> = Vec::new();
        for &[start, end] in edges.array_windows() {
            let covering = given.iter().filter(|region| region.range.contains(&start));
            let Some(kind) = covering.map(|region| region.kind).max() else {
                continue;
            };
            match regions.last_mut() {
                Some(last) if last.kind == kind && last.range.end == start => last.range.end = end,
                _ => regions.push(Region { range: start..end, kind }),
            }
        }
        Self { regions }
    }

    /// `size` bytes of RAM: from address 0 up to 2 GiB, and the rest at 4 GiB.
    pub fn standard(size: u64) -> Self {
        let low = size.min(LOW_RAM_END);
        let high = HIGH_RAM_START..HIGH_RAM_START.saturating_add(size - low);
        Self::new([0..low, high].map(Region::ram))
    }

    pub fn regions(&self) -> &[Region] {
        &self.regions
    }

    pub fn ram(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        let ram = self.regions.iter().filter(|region| region.kind == RegionKind::Ram);
        ram.map(|region| region.range.clone())
    }

    pub(crate) fn reserving(&self, ranges: impl Iterator<Item = Range<u64>>) -> Self {
        Self::new(self.regions.iter().cloned().chain(ranges.map(Region::reserved)))
    }
}
