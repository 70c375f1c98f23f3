//! Second-level page tables (VT-d specification, section 9.8).
//!
//! They differ from nested tables in depth, in being written back from the cache, and in that a level
//! may be freed only after the units have been told to forget it.

use alloc::collections::btree_map::{BTreeMap, Entry};
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use bulkhead_platform::PAGE;
use bulkhead_vmm::arch::OutOfFrames;

use super::memory::{Frame, WORDS, publish};
use super::unit::Features;

const READ: u64 = 1 << 0;
const WRITE: u64 = 1 << 1;
const LARGE: u64 = 1 << 7;
/// Overrides a device's "no snoop", with which it could read what RAM held before it was scrubbed.
const SNOOP: u64 = 1 << 11;
const FAN_OUT: u64 = WORDS as u64;

#[derive(Clone, Copy)]
pub struct Format {
    pub levels: u32,
    largest_page: u64,
    snoop: u64,
}

impl Format {
    pub fn new(features: Features) -> Option<Self> {
        let depths = [(4, Features::FOUR_LEVELS), (3, Features::THREE_LEVELS)];
        let sizes = [Features::PAGES_2M, Features::PAGES_1G].into_iter();
        let large_sizes = sizes.take_while(|&size| features.contains(size)).count();
        Some(Self {
            levels: depths.iter().find(|depth| features.contains(depth.1))?.0,
            largest_page: PAGE * FAN_OUT.pow(large_sizes as u32),
            snoop: u64::from(features.contains(Features::SNOOP_CONTROL)) * SNOOP,
        })
    }
}

pub struct Level {
    frame: Frame,
    /// By the index of the entry that leads there.
    below: BTreeMap<usize, Level>,
}

pub struct Table {
    format: Format,
    top: Level,
    unused: Vec<Level>,
}

/// What a range is to become: the entry for its first page, or nothing.
struct Change<'a> {
    start: u64,
    first_entry: Option<u64>,
    largest_page: u64,
    unused: &'a mut Vec<Level>,
}

impl Table {
    pub fn new(format: Format) -> Result<Self, OutOfFrames> {
        Ok(Self { format, top: Level::new()?, unused: Vec::new() })
    }

    pub fn root(&self) -> u64 {
        self.top.frame.address()
    }

    pub fn map(
        &mut self,
        range: Range<u64>,
        target: u64,
        writable: bool,
    ) -> Result<(), OutOfFrames> {
        let rights = READ | (u64::from(writable) * WRITE);
        self.change(range, Some(target | rights | self.format.snoop))
    }

    pub fn unmap(&mut self, range: Range<u64>) {
        // What cannot be split is dropped whole, so this does not fail.
        self.change(range, None).ok();
    }

    /// The levels that nothing leads to any more. Dropping them frees them.
    pub fn take_unused(&mut self) -> Vec<Level> {
        core::mem::take(&mut self.unused)
    }

    fn change(&mut self, range: Range<u64>, first_entry: Option<u64>) -> Result<(), OutOfFrames> {
        let space = PAGE * FAN_OUT.pow(self.format.levels);
        let mut change = Change {
            start: range.start,
            first_entry,
            largest_page: self.format.largest_page,
            unused: &mut self.unused,
        };
        (self.top).apply(&mut change, range.start..range.end.min(space), space / FAN_OUT)
    }
}

impl Level {
    fn new() -> Result<Self, OutOfFrames> {
        Ok(Self { frame: Frame::new()?, below: BTreeMap::new() })
    }

    /// Changes a range that lies within this level, whose entries each cover `span`.
    fn apply(
        &mut self,
        change: &mut Change,
        mut range: Range<u64>,
        span: u64,
    ) -> Result<(), OutOfFrames> {
        while !range.is_empty() {
            let index = (range.start / span % FAN_OUT) as usize;
            let part = range.start..range.end.min((range.start / span + 1) * span);
            range.start = part.end;
            let is_whole = part.end - part.start == span;
            let fits = |entry: u64| span <= change.largest_page && entry % span < PAGE;
            let entry = (change.first_entry).map(|first| first + (part.start - change.start));
            let is_empty = self.frame.words()[index].load(SeqCst) == 0;
            let replacement = match entry {
                None if is_empty => continue,
                None if is_whole => 0,
                Some(entry) if is_whole && fits(entry) => page(entry, span),
                _ => match self.descend(index, span) {
                    Ok(below) => {
                        below.apply(change, part, span / FAN_OUT)?;
                        continue;
                    }
                    Err(error) if entry.is_some() => return Err(error),
                    Err(_) => 0,
                },
            };
            publish(&self.frame.words()[index], replacement);
            change.unused.extend(self.below.remove(&index));
        }
        Ok(())
    }

    /// The level under an entry. If there is none yet, one is made that maps what the entry did.
    fn descend(&mut self, index: usize, span: u64) -> Result<&mut Self, OutOfFrames> {
        let word = &self.frame.words()[index];
        let vacant = match self.below.entry(index) {
            Entry::Occupied(below) => return Ok(below.into_mut()),
            Entry::Vacant(vacant) => vacant,
        };
        let (below, large, span) = (Self::new()?, word.load(SeqCst), span / FAN_OUT);
        for (n, word) in (0..).zip(below.frame.words()).filter(|_| large != 0) {
            publish(word, page((large & !LARGE) + n * span, span));
        }
        publish(word, below.frame.address() | READ | WRITE);
        Ok(vacant.insert(below))
    }
}

fn page(entry: u64, span: u64) -> u64 {
    entry | (u64::from(span > PAGE) * LARGE)
}
