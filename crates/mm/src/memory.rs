//! The machine's memory: the pool, and the ledger of what has left it.

use alloc::{boxed::Box, vec::Vec};

use bulkhead_hal::{IoRegion, OutOfFrames, RamPool, TableLayout, TableMemory};
use bulkhead_types::HostPhys;

use crate::ledger::{DeviceRange, Ledger, Owner, Ram};
use crate::table::{self, PageTable};

type NewTable = fn(TableLayout) -> Result<Box<dyn PageTable>, OutOfFrames>;

pub struct Memory {
    pool: &'static dyn RamPool,
    pub(crate) ledger: Ledger,
    pub(crate) nested_layout: TableLayout,
    pub(crate) new_table: NewTable,
}

impl Memory {
    /// Page tables take their frames from `M`. Those of guests have the layout `nested`.
    pub fn new<M: TableMemory>(pool: &'static dyn RamPool, nested: TableLayout) -> &'static Self {
        let (ledger, new_table) = (Ledger::new(), table::new::<M>);
        Box::leak(Box::new(Self { pool, ledger, nested_layout: nested, new_table }))
    }

    /// Gives contiguous RAM to `owner` for good, as [`RamPool::claim`] chooses it.
    pub fn claim(&self, owner: Owner, size: usize, at: Option<HostPhys>) -> Option<&Ram> {
        Some(self.ledger.record_ram(self.pool.claim(size, at)?, owner))
    }

    /// Likewise, as [`RamPool::claim_low`] chooses it.
    pub fn claim_low(&self, owner: Owner, limit: Option<usize>, reserve: usize) -> Vec<&Ram> {
        let pieces = self.pool.claim_low(limit, reserve).into_iter();
        pieces.map(|frames| self.ledger.record_ram(frames, owner)).collect()
    }

    pub fn largest_free(&self) -> usize {
        self.pool.largest_free()
    }

    /// Enters a device's range in the ledger, with no owner yet.
    pub fn record_device(&self, region: IoRegion) -> &DeviceRange {
        self.ledger.record_device(region)
    }

    /// Who owns the page at `address`, unless it is the hypervisor's or nobody's.
    pub fn owner(&self, address: HostPhys) -> Option<Owner> {
        self.ledger.owner(address)
    }
}
