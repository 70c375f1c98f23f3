//! The machine's memory: the pool, and the ledger of what has left it.

use alloc::{boxed::Box, string::String, sync::Weak, vec::Vec};

use bulkhead_hal::{
    DomainId, IoRegion, OutOfFrames, RamPool, TableFormat, TableLayout, TableMemory,
};
use bulkhead_types::{HostPhys, VmSet};
use memory_addr::{PhysAddr, VirtAddr};
use spin::{Mutex, Once};

use crate::ledger::{DeviceRange, Ledger, Owner, Ram};
use crate::quota::Quota;
use crate::table::{self, PageTable};

type NewTable = fn(TableLayout, &'static Quota) -> Result<Box<dyn PageTable>, OutOfFrames>;

type SharedTable = Mutex<Box<dyn PageTable>>;

pub struct Memory {
    pool: &'static dyn RamPool,
    pub(crate) ledger: Ledger,
    pub(crate) nested_layout: TableLayout,
    pub(crate) new_table: NewTable,
    pub(crate) phys_to_virt: fn(PhysAddr) -> VirtAddr,
    available_frames: fn() -> usize,
    quotas: [Quota; VmSet::CAPACITY],
    /// For the table of the devices that firmware still uses, which is built once.
    pub(crate) firmware_quota: Quota,
    /// That table, for the audit. It lives as long as a device uses it.
    pub(crate) firmware_table: Once<(DomainId, TableFormat, Weak<SharedTable>)>,
}

impl Memory {
    /// Page tables take their frames from `M`. Those of guests have the layout `nested`.
    pub fn new<M: TableMemory>(pool: &'static dyn RamPool, nested: TableLayout) -> &'static Self {
        Box::leak(Box::new(Self {
            pool,
            ledger: Ledger::new(),
            nested_layout: nested,
            new_table: table::new::<M>,
            phys_to_virt: M::phys_to_virt,
            available_frames: M::available,
            quotas: [const { Quota::unlimited() }; _],
            firmware_quota: Quota::unlimited(),
            firmware_table: Once::new(),
        }))
    }

    /// The quota of the VM at this position in the scenario. It has no limit until one is set.
    pub fn quota(&self, vm: usize) -> &Quota {
        &self.quotas[vm]
    }

    /// How many more frames the machine has for page tables.
    pub fn available_frames(&self) -> usize {
        (self.available_frames)()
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

    /// Gives a VM part of SGX's enclave page cache for good, unless it has its part already.
    pub fn claim_epc(&self, vm: usize, size: usize) -> Result<(), String> {
        if self.ledger.epc_of(vm).next().is_none() {
            let pieces = self.pool.claim_epc(size)?.into_iter();
            pieces.for_each(|pages| self.ledger.record_epc(pages, vm));
        }
        Ok(())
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
