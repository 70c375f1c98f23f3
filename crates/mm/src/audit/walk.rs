//! A walk of one table, in pieces.
//!
//! All that it keeps from one piece to the next is an address. Each piece starts at the root again,
//! so it never meets a level that has been freed meanwhile.

use core::sync::atomic::{AtomicU64, Ordering::Acquire};

use bulkhead_hal::TableFormat;
use bulkhead_types::{GuestPhys, HostPhys, PAGE_SIZE};

use super::entry::{Entry, decode, top_shift};
use super::rights::{Grant, Rights};
use super::{Offence, Tally, Violation};
use crate::memory::Memory;

const INDEX_BITS: u32 = 9;
const ENTRIES: usize = 1 << INDEX_BITS;
const ENTRIES_IN_PIECE: usize = 128;

pub struct Walk<'a> {
    memory: &'a Memory,
    next: u64,
    pub tally: Tally,
}

impl<'a> Walk<'a> {
    pub fn new(memory: &'a Memory) -> Self {
        Self { memory, next: 0, tally: Tally::default() }
    }

    pub fn is_over(&self, format: TableFormat) -> bool {
        self.next >> (top_shift(format) + INDEX_BITS) != 0
    }

    /// Checks the next few entries of one level. It ends at the first violation.
    ///
    /// # Safety
    /// A table of this machine's starts at `root`, and cannot change during the call.
    pub unsafe fn piece(
        &mut self,
        root: HostPhys,
        format: TableFormat,
        rights: &Rights,
    ) -> Result<(), Violation> {
        let (mut level, mut shift) = (root, top_shift(format));
        loop {
            if self.memory.ledger.ram_at(level).is_some() {
                let address = self.pass(shift + INDEX_BITS);
                return Err(self.violation(Offence::LevelInGuestRam, address, level));
            }
            let entries = (self.memory.phys_to_virt)(level.as_usize().into());
            // SAFETY: the level hangs in the table, which frees only levels that have left it.
            let entries: &[AtomicU64; ENTRIES] = unsafe { &*entries.as_ptr_of() };
            let onward = &entries[(self.next >> shift) as usize % ENTRIES..];
            match decode(format, onward[0].load(Acquire), shift) {
                Entry::Level(below) => (level, shift) = (HostPhys::new(below), shift - INDEX_BITS),
                _ => return self.check(onward, format, shift, rights),
            }
        }
    }

    fn check(
        &mut self,
        entries: &[AtomicU64],
        format: TableFormat,
        shift: u32,
        rights: &Rights,
    ) -> Result<(), Violation> {
        let mut grant = Grant::default();
        for entry in entries.iter().take(ENTRIES_IN_PIECE) {
            let (start, is_executable) = match decode(format, entry.load(Acquire), shift) {
                Entry::Absent => {
                    self.pass(shift);
                    continue;
                }
                Entry::Level(_) => break,
                Entry::Page { start, is_executable } => (HostPhys::new(start), is_executable),
            };
            // Searching the ledger is slow, so a piece does it for one page.
            if !grant.range.is_empty() && !grant.range.contains(&start) {
                break;
            }
            let (address, end) = (self.pass(shift), start + (1 << shift));
            self.tally.pages += (1 << shift) / PAGE_SIZE as u64;
            // A large page may lie in several grants.
            let mut at = start;
            while at < end {
                let offence = |offence| self.violation(offence, address + (at - start), at);
                if !grant.range.contains(&at) {
                    grant = rights.grant_at(at).ok_or_else(|| offence(Offence::Reaches))?;
                }
                if is_executable && !grant.may_execute {
                    return Err(offence(Offence::Executes));
                }
                at = grant.range.end;
            }
        }
        Ok(())
    }

    /// Moves past an entry that covers `1 << shift` bytes, and gives the first of them.
    fn pass(&mut self, shift: u32) -> GuestPhys {
        let start = self.next >> shift << shift;
        self.next = start + (1 << shift);
        GuestPhys::new(start)
    }

    fn violation(&self, offence: Offence, address: GuestPhys, target: HostPhys) -> Violation {
        Violation { offence, address, target, owner: self.memory.owner(target) }
    }
}
