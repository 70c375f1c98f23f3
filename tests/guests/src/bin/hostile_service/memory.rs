//! Lending memory. Each round ends by destroying the tenant with all that it has been lent.

use bulkhead_abi::{Errno, MemoryRegion, RegionOperation};
use bulkhead_guests::attack::Arena;
use bulkhead_guests::cpu::poke;

use crate::tenant::{LARGE_BATCH, MIB, PAGE_SIZE, SPARE_RAM, Tenant, address, failure, loan};

/// The tenant's `memory` must be enough for these.
const PAGES: u64 = 20_000;
/// Pages that are this far apart each need a page table, or a directory too.
const TABLE_SPAN: u64 = 2 * MIB;
const DIRECTORY_SPAN: u64 = 1 << 30;
/// Above the tenant's devices.
const HIGH_MEMORY: u64 = 8 << 30;
const BATCH: usize = 128;

/// Writes the large batch. Its pages go backwards, so that no two regions can be joined.
pub fn prepare() {
    for page in 0..PAGES {
        let region = loan(page * PAGE_SIZE, SPARE_RAM + (PAGES - page) * PAGE_SIZE, PAGE_SIZE);
        poke(LARGE_BATCH + page * size_of::<MemoryRegion>() as u64, region);
    }
}

pub fn lend_single_pages(_: &Arena) {
    assert_eq!(Tenant::create().try_regions(LARGE_BATCH, PAGES as usize), 0);
}

fn pages_apart(start: u64, stride: u64) -> [MemoryRegion; BATCH] {
    core::array::from_fn(|index| loan(start + index as u64 * stride, SPARE_RAM, PAGE_SIZE))
}

pub fn scatter(_: &Arena) {
    Tenant::create().set_regions(&mut pages_apart(HIGH_MEMORY, TABLE_SPAN));
}

/// The region's two addresses differ by a page, so no large page can map any of it.
pub fn lend_misaligned(_: &Arena) {
    Tenant::create().set_regions(&mut [loan(0, SPARE_RAM + PAGE_SIZE, PAGES * PAGE_SIZE)]);
}

/// Punches holes into large pages, fills them in again, and takes back the whole.
pub fn revoke(_: &Arena) {
    const HOLES: usize = 32;
    let revocation = |region| MemoryRegion { operation: RegionOperation::Delete as u32, ..region };
    let (tenant, whole) = (Tenant::create(), loan(0, SPARE_RAM, HOLES as u64 * TABLE_SPAN));
    let mut holes = pages_apart(PAGE_SIZE, TABLE_SPAN);
    tenant.set_regions(&mut [whole]);
    tenant.set_regions(&mut holes.map(revocation)[..HOLES]);
    tenant.set_regions(&mut holes[..HOLES]);
    tenant.set_regions(&mut [revocation(whole)]);
}

pub fn exhaust_tables(_: &Arena) {
    let tenant = Tenant::create();
    let starts = (HIGH_MEMORY..).step_by(BATCH * DIRECTORY_SPAN as usize);
    let mut results = starts
        .map(|start| tenant.try_regions(address(&mut pages_apart(start, DIRECTORY_SPAN)), BATCH));
    assert_eq!(results.find(|&result| result != 0), Some(failure(Errno::NoMemory)));
}
