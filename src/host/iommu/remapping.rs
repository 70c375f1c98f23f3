//! The interrupt remapping table (VT-d specification, sections 5.1 and 9.9).

use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;

use bulkhead_devices::Msi;
use bulkhead_vmm::arch::OutOfFrames;
use spin::Mutex;

use super::memory::{permanent, publish};

/// More than a CPU has vectors.
const ENTRIES_FOR_EACH_CPU: usize = 256;

const PRESENT: u64 = 1 << 0;
const LEVEL_TRIGGERED: u64 = 1 << 4;
const VECTOR_SHIFT: u32 = 16;
/// In the upper word: accept only the requester that the low bits name.
const VERIFY_REQUESTER: u64 = 1 << 18;

pub struct RemappingTable {
    entries: &'static [[AtomicU64; 2]],
    /// Destinations are x2APIC IDs.
    wide_ids: bool,
    free: Mutex<Vec<u16>>,
}

impl RemappingTable {
    pub fn new(cpus: usize, wide_ids: bool) -> Result<Self, OutOfFrames> {
        let count = (cpus * ENTRIES_FOR_EACH_CPU).next_power_of_two();
        Ok(Self {
            entries: permanent(2 * count)?.as_chunks().0,
            wide_ids,
            free: Mutex::new((0..count as u16).rev().collect()),
        })
    }

    /// The value for a unit's table address register.
    pub fn register(&self) -> u64 {
        const WIDE_IDS: u64 = 1 << 11;
        let size = u64::from(self.entries.len().ilog2() - 1);
        self.entries.as_ptr() as u64 | (u64::from(self.wide_ids) * WIDE_IDS) | size
    }

    pub fn allocate(&self) -> Option<u16> {
        self.free.lock().pop()
    }

    pub fn free(&self, index: u16) {
        self.free.lock().push(index);
    }

    /// Fails if the table cannot name this APIC. An entry's requester does not change while it is
    /// present, so the change is one store.
    pub fn set(
        &self,
        index: u16,
        requester: u16,
        apic_id: u32,
        vector: u8,
        level_triggered: bool,
    ) -> Option<()> {
        let destination = match self.wide_ids {
            true => u64::from(apic_id) << 32,
            false => u64::from(u8::try_from(apic_id).ok()?) << 40,
        };
        let trigger = u64::from(level_triggered) * LEVEL_TRIGGERED;
        let [low, high] = &self.entries[usize::from(index)];
        publish(high, VERIFY_REQUESTER | u64::from(requester));
        let vector = u64::from(vector) << VECTOR_SHIFT;
        publish(low, destination | vector | trigger | PRESENT);
        Some(())
    }

    pub fn clear(&self, index: u16) {
        publish(&self.entries[usize::from(index)][0], 0);
    }
}

/// The message that names an entry. It has no subhandle, so its data counts for nothing.
pub fn message(index: u16) -> Msi {
    const REMAPPABLE: u64 = 1 << 4;
    const INDEX_SHIFT: u32 = 5;
    Msi { address: Msi::ADDRESS_BASE | u64::from(index) << INDEX_SHIFT | REMAPPABLE, data: 0 }
}
