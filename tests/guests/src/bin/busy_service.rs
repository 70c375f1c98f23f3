//! A Service VM that keeps the hypervisor's management code and its log busy, and never ends.
//!
//! In each round it creates the VM "tenant", lends it scattered pages, destroys it, and asks for a
//! VM that the scenario does not have. If it has shared memory, it counts the rounds in its first word.

#![no_std]
#![no_main]

use core::sync::atomic::Ordering::SeqCst;

use bulkhead_abi::{
    Errno, Id, MemoryRegion, RegionAttributes, RegionBatch, RegionOperation, VmCreation, pad_text,
};
use bulkhead_guests::cpu::hypercall;
use bulkhead_guests::pci::SharedMemory;
use bulkhead_guests::{boot, guest};

guest!(main);

const PAGE_SIZE: u64 = 4096;
const PAGES: usize = 16;
/// Pages that are this far apart each need a page table of their own.
const STRIDE: u64 = 2 << 20;

fn main() {
    let region = SharedMemory::find();
    for round in 1.. {
        let tenant = create("tenant").expect("the scenario has that VM");
        lend_pages(tenant);
        assert_eq!(hypercall(Id::DestroyVm as u64, tenant.into(), 0), 0);
        assert_eq!(create("nobody"), Err(Errno::Invalid.to_register() as i64));
        if let Some(region) = &region {
            region.word(0).store(round, SeqCst);
        }
    }
}

fn address<T>(value: &mut T) -> u64 {
    (&raw mut *value).expose_provenance() as u64
}

fn create(name: &str) -> Result<u16, i64> {
    let mut creation = VmCreation { identity: pad_text(name).unwrap(), ..VmCreation::default() };
    match hypercall(Id::CreateVm as u64, address(&mut creation), 0) {
        0 => Ok(creation.vm_id),
        error => Err(error),
    }
}

fn lend_pages(vm_id: u16) {
    let mut regions: [_; PAGES] = core::array::from_fn(|index| MemoryRegion {
        operation: RegionOperation::Add as u32,
        attributes: (RegionAttributes::ALL_RIGHTS | RegionAttributes::WRITE_BACK).bits(),
        target_gpa: index as u64 * STRIDE,
        service_gpa: boot::first_free_page(),
        length: PAGE_SIZE,
    });
    let (count, regions) = (PAGES as u32, address(&mut regions));
    let mut batch = RegionBatch { vm_id, count, regions, ..RegionBatch::default() };
    assert_eq!(hypercall(Id::SetMemoryRegions as u64, address(&mut batch), 0), 0);
}
