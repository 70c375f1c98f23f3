//! Firmware's memory map, made orderly.
//!
//! Entries may come in any order and overlap. Where they disagree, the range is not RAM.

use alloc::vec::Vec;
use core::ops::Range;

use crate::PAGE;
use crate::ranges::{RangeSet, round_in};

/// Four levels of page tables cannot identity-map an address above this.
pub const ADDRESS_LIMIT: u64 = 1 << 47;

/// The kinds of E820, which Multiboot shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Ram = 1,
    Reserved = 2,
    AcpiTables = 3,
    AcpiNvs = 4,
    Defective = 5,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Region {
    pub range: Range<u64>,
    pub kind: Kind,
}

impl Region {
    /// An entry as firmware gives it. An unknown type counts as reserved.
    pub fn from_e820(start: u64, length: u64, e820_type: u32) -> Self {
        let kind = PRECEDENCE.into_iter().find(|&k| k as u32 == e820_type);
        Self {
            range: start.min(ADDRESS_LIMIT)..start.saturating_add(length).min(ADDRESS_LIMIT),
            kind: kind.unwrap_or(Kind::Reserved),
        }
    }
}

/// An address that several entries cover has the kind that comes first here.
const PRECEDENCE: [Kind; 5] =
    [Kind::Defective, Kind::AcpiNvs, Kind::AcpiTables, Kind::Reserved, Kind::Ram];

/// Sorted regions that do not overlap. Those of RAM are whole pages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemoryMap {
    regions: Vec<Region>,
}

impl MemoryMap {
    pub fn new(entries: &[Region]) -> Self {
        let mut regions = Vec::new();
        let mut covered = RangeSet::new();
        for kind in PRECEDENCE {
            let mut set = ranges_of(entries, kind);
            covered.iter().for_each(|range| set.remove(range));
            for range in set.iter() {
                covered.insert(range.clone());
                let range = round_in(range, if kind == Kind::Ram { PAGE } else { 1 });
                if !range.is_empty() {
                    regions.push(Region { range, kind });
                }
            }
        }
        regions.sort_unstable_by_key(|region| region.range.start);
        Self { regions }
    }

    pub fn regions(&self) -> &[Region] {
        &self.regions
    }

    pub fn of_kind(&self, kind: Kind) -> RangeSet {
        ranges_of(&self.regions, kind)
    }
}

fn ranges_of(regions: &[Region], kind: Kind) -> RangeSet {
    let matching = regions.iter().filter(|region| region.kind == kind);
    matching.map(|region| region.range.clone()).collect()
}
