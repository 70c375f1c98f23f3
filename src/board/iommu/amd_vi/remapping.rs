//! The interrupt remapping tables. Each requester has its own, and an MSI's data is the index.

use alloc::collections::btree_map::{BTreeMap, Entry};
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bulkhead_hal::Irte;
use bulkhead_platform::amd_vi::IRTES_IN_TABLE;

use crate::board::iommu::memory::{permanent, publish_pair};

/// More than a CPU has vectors.
const ENTRIES_FOR_EACH_CPU: usize = 256;

type Table = &'static [[AtomicU64; 2]];

/// An [`Irte`] is given out before its requester is known, so it only stands for an entry.
pub struct Tables {
    /// By requester. One is made for a requester's first interrupt, and stays.
    tables: BTreeMap<u16, Table>,
    /// The requester and the index that each [`Irte`] stands for, once it has been set.
    places: Vec<Option<(u16, u16)>>,
    free: Vec<Irte>,
}

impl Tables {
    pub fn new(cpus: usize) -> Self {
        let count = cpus * ENTRIES_FOR_EACH_CPU;
        Self {
            tables: BTreeMap::new(),
            places: alloc::vec![None; count],
            free: (0..count as Irte).rev().collect(),
        }
    }

    pub fn allocate(&mut self) -> Option<Irte> {
        self.free.pop()
    }

    /// Gives the address of the requester's table, and the entry's index in it.
    pub fn set(&mut self, irte: Irte, requester: u16, words: [u64; 2]) -> Option<(u64, u16)> {
        let table = match self.tables.entry(requester) {
            Entry::Occupied(table) => *table.get(),
            Entry::Vacant(vacant) => {
                *vacant.insert(permanent(2 * IRTES_IN_TABLE).ok()?.as_chunks().0)
            }
        };
        let place = &mut self.places[usize::from(irte)];
        let index = match *place {
            Some((_, index)) => index,
            None => table.iter().position(|[first, _]| first.load(SeqCst) == 0)? as u16,
        };
        *place = Some((requester, index));
        // Half of a change could send the old vector to the new CPU, where it is another VM's.
        publish_pair(&table[usize::from(index)], words);
        Some((table.as_ptr() as u64, index))
    }

    /// Gives the requester whose entry has been cleared, if there was one.
    pub fn free(&mut self, irte: Irte) -> Option<u16> {
        self.free.push(irte);
        let (requester, index) = self.places[usize::from(irte)].take()?;
        publish_pair(&self.tables[&requester][usize::from(index)], [0; 2]);
        Some(requester)
    }
}
