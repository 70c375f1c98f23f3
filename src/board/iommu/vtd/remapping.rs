//! The interrupt remapping table and its entries, the IRTEs (VT-d specification, sections 5.1 and 9.9).

use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;

use bulkhead_hal::{Irte, OutOfFrames};
use bulkhead_types::Msi;
use spin::Mutex;

use crate::board::iommu::memory::{permanent, publish};

/// More than a CPU has vectors.
const ENTRIES_FOR_EACH_CPU: usize = 256;

const PRESENT: u64 = 1 << 0;
const LEVEL_TRIGGERED: u64 = 1 << 4;
const VECTOR_SHIFT: u32 = 16;
/// In the upper word: accept only the requester that the low bits name.
const SVT_REQUESTER_ID: u64 = 1 << 18;

pub struct RemappingTable {
    entries: &'static [[AtomicU64; 2]],
    /// Extended interrupt mode: destinations are x2APIC IDs.
    eime: bool,
    free: Mutex<Vec<Irte>>,
}

impl RemappingTable {
    pub fn new(cpus: usize, eime: bool) -> Result<Self, OutOfFrames> {
        let count = (cpus * ENTRIES_FOR_EACH_CPU).next_power_of_two();
        Ok(Self {
            entries: permanent(2 * count)?.as_chunks().0,
            eime,
            free: Mutex::new((0..count as u16).rev().collect()),
        })
    }

    /// The value for a unit's IRTA register.
    pub fn irta(&self) -> u64 {
        const EIME: u64 = 1 << 11;
        let size = u64::from(self.entries.len().ilog2() - 1);
        self.entries.as_ptr() as u64 | size | if self.eime { EIME } else { 0 }
    }

    pub fn allocate(&self) -> Option<Irte> {
        self.free.lock().pop()
    }

    pub fn free(&self, index: Irte) {
        self.free.lock().push(index);
    }

    /// Fails if the table cannot name this APIC. An entry's requester does not change while it is
    /// present, so the change is one store.
    pub fn set(
        &self,
        index: Irte,
        requester: u16,
        apic_id: u32,
        vector: u8,
        level_triggered: bool,
    ) -> Option<()> {
        let destination = if self.eime {
            u64::from(apic_id) << 32
        } else {
            u64::from(u8::try_from(apic_id).ok()?) << 40
        };
        let trigger = if level_triggered { LEVEL_TRIGGERED } else { 0 };
        let [low, high] = &self.entries[usize::from(index)];
        publish(high, SVT_REQUESTER_ID | u64::from(requester));
        let vector = u64::from(vector) << VECTOR_SHIFT;
        publish(low, destination | vector | trigger | PRESENT);
        Some(())
    }

    pub fn clear(&self, index: Irte) {
        publish(&self.entries[usize::from(index)][0], 0);
    }
}

/// The message that names an entry. It has no subhandle, so its data counts for nothing.
pub fn message(index: Irte) -> Msi {
    const REMAPPABLE: u64 = 1 << 4;
    const INDEX_SHIFT: u32 = 5;
    Msi { address: Msi::ADDRESS_BASE | u64::from(index) << INDEX_SHIFT | REMAPPABLE, data: 0 }
}
