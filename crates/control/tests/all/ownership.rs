//! The ledger's rules, tried through the same functions that the VMM has.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bulkhead_hal::{Hardware, Permissions};
use bulkhead_mm::*;
use bulkhead_types::task::block_on;
use bulkhead_types::{GuestPhys, HostPhys, IoRange, PAGE_SIZE, VmSet};

use crate::fake::{hardware::FakeHardware, ram};

const SIZE: usize = 4 * PAGE_SIZE;
const LOW: GuestPhys = GuestPhys::new(0);
const HIGH: GuestPhys = GuestPhys::new(0x8000_0000);
const REGISTERS: HostPhys = HostPhys::new(0xc000_0000);

#[derive(Default)]
struct Flushes {
    requested: AtomicUsize,
    awaited: AtomicUsize,
}

impl VcpuTlbs for Flushes {
    fn request_flush(&self) {
        self.requested.fetch_add(1, SeqCst);
    }

    fn are_flushed(&self) -> bool {
        self.awaited.store(self.requested.load(SeqCst), SeqCst);
        true
    }
}

fn space_of(memory: &'static Memory, vm: usize) -> Arc<AddressSpace> {
    AddressSpace::new(memory, vm, None, Arc::new(Flushes::default())).unwrap()
}

fn claim(memory: &'static Memory, owner: Owner) -> (&'static Ram, Range<HostPhys>) {
    let ram = memory.claim(owner, SIZE, None).unwrap();
    (ram, ram.frames().range())
}

fn device(memory: &'static Memory) -> &'static DeviceRange {
    let range = IoRange::mmio(REGISTERS.as_u64(), SIZE as u64);
    memory.record_device(FakeHardware::default().open(range).unwrap())
}

fn target(space: &AddressSpace, address: GuestPhys) -> Option<HostPhys> {
    space.lookup(World::Normal, address).map(|mapping| mapping.target)
}

/// Where `HIGH` leads after an attempt to map a page of `source` there.
fn map_mmio(space: &AddressSpace, source: MmioSource, offset: usize) -> Option<HostPhys> {
    let kind = match source {
        MmioSource::Device(_) => MmioKind::Device,
        MmioSource::Shared(_) => MmioKind::Shared,
    };
    let wanted = [MmioMapping { start: HIGH, size: PAGE_SIZE, source, offset }];
    block_on(space.retain_mmio(kind, &wanted));
    block_on(space.add_mmio(&wanted)).unwrap();
    target(space, HIGH)
}

fn lend(borrower: &AddressSpace, lender: &AddressSpace, source: GuestPhys) -> Result<(), MapError> {
    let permissions = Permissions::all();
    let change = LoanChange::Lend { start: LOW, size: PAGE_SIZE, source, permissions };
    block_on(borrower.change_loans(lender, 1, |_| Ok(change)))
}

#[test]
fn the_ledger_knows_the_owner_of_each_page_that_has_one() {
    let (memory, _) = ram::memory();
    let (_, range) = claim(memory, Owner::Vm(1));
    assert_eq!(memory.owner(range.start), Some(Owner::Vm(1)));
    assert_eq!(memory.owner(range.end - 1), Some(Owner::Vm(1)));
    assert_eq!(memory.owner(range.start - 1), None);

    let device = device(memory);
    assert_eq!(memory.owner(REGISTERS), None);
    device.set_owner(Some(2));
    assert_eq!(memory.owner(REGISTERS), Some(Owner::Vm(2)));
}

#[test]
fn a_vm_can_map_as_ram_only_what_is_its_own() {
    let (memory, _) = ram::memory();
    let space = space_of(memory, 1);
    for owner in [Owner::Vm(2), Owner::SecureWorld(1), Owner::Shared(VmSet::only(1))] {
        let (ram, range) = claim(memory, owner);
        assert_eq!(space.add_ram(LOW, ram, range), Err(MapError::NotOwned), "{owner:?}");
    }
    let (own, range) = claim(memory, Owner::Vm(1));
    for part in [range.start - PAGE_SIZE..range.end, range.start..range.end + PAGE_SIZE] {
        assert_eq!(space.add_ram(LOW, own, part), Err(MapError::NotOwned));
    }
    assert_eq!(target(&space, LOW), None);
    assert_eq!(space.add_ram(LOW, own, range.clone()), Ok(()));
    assert_eq!(target(&space, LOW), Some(range.start));
}

#[test]
fn a_vm_cannot_have_the_secure_ram_of_another() {
    let (memory, _) = ram::memory();
    let size = SECURE_RAM.end - SECURE_RAM.start;
    let with = |owner| {
        let ram = memory.claim(owner, size, None);
        AddressSpace::new(memory, 1, ram, Arc::new(Flushes::default())).err()
    };
    assert_eq!(with(Owner::SecureWorld(2)), Some(MapError::NotOwned));
    assert_eq!(with(Owner::Vm(1)), Some(MapError::NotOwned));
    assert_eq!(with(Owner::SecureWorld(1)), None);
}

#[test]
fn only_its_owner_can_map_a_device_and_only_inside_its_range() {
    let (memory, _) = ram::memory();
    let (space, device) = (space_of(memory, 1), device(memory));
    let source = MmioSource::Device(device);
    for owner in [None, Some(2)] {
        device.set_owner(owner);
        assert_eq!(map_mmio(&space, source, 0), None);
    }
    device.set_owner(Some(1));
    assert_eq!(map_mmio(&space, source, SIZE), None);
    assert_eq!(map_mmio(&space, source, PAGE_SIZE), Some(REGISTERS + PAGE_SIZE));
}

#[test]
fn only_its_peers_can_map_shared_memory() {
    let (memory, _) = ram::memory();
    let (shared, range) = claim(memory, Owner::Shared(VmSet::from_iter([1, 2])));
    let (private, _) = claim(memory, Owner::Vm(2));
    assert_eq!(map_mmio(&space_of(memory, 0), MmioSource::Shared(shared), 0), None);
    assert_eq!(map_mmio(&space_of(memory, 1), MmioSource::Shared(private), 0), None);
    assert_eq!(map_mmio(&space_of(memory, 1), MmioSource::Shared(shared), 0), Some(range.start));
}

#[test]
fn a_vm_can_lend_its_own_ram_but_not_what_it_has_borrowed_shares_or_drives() {
    let (memory, _) = ram::memory();
    let [first, second, third] = [0, 1, 2].map(|vm| space_of(memory, vm));
    let (ram, range) = claim(memory, Owner::Vm(0));
    first.add_ram(LOW, ram, range.clone()).unwrap();
    assert_eq!(lend(&second, &first, LOW), Ok(()));
    assert_eq!(target(&second, LOW), Some(range.start));
    assert_eq!(memory.owner(range.start), Some(Owner::Vm(0)));
    assert_eq!(lend(&third, &second, LOW), Err(MapError::NotOwned));

    let (shared, _) = claim(memory, Owner::Shared(VmSet::only(0)));
    map_mmio(&first, MmioSource::Shared(shared), 0).unwrap();
    assert_eq!(lend(&third, &first, HIGH), Err(MapError::NotOwned));

    let device = device(memory);
    device.set_owner(Some(1));
    map_mmio(&second, MmioSource::Device(device), 0).unwrap();
    assert_eq!(lend(&third, &second, HIGH), Err(MapError::NotOwned));
    assert_eq!(target(&third, LOW), None);
}

#[test]
fn a_batch_of_changes_ends_with_one_flush_that_it_waits_for() {
    let (memory, _) = ram::memory();
    let (lender, flushes) = (space_of(memory, 0), Arc::new(Flushes::default()));
    let borrower = AddressSpace::new(memory, 1, None, flushes.clone()).unwrap();
    let (ram, range) = claim(memory, Owner::Vm(0));
    lender.add_ram(LOW, ram, range).unwrap();
    let permissions = Permissions::all();
    let lend = |size| LoanChange::Lend { start: LOW, size, source: LOW, permissions };
    block_on(borrower.change_loans::<MapError>(&lender, 1, |_| Ok(lend(PAGE_SIZE)))).unwrap();
    flushes.requested.store(0, SeqCst);
    let batch = [lend(SIZE), LoanChange::Revoke { start: LOW, size: PAGE_SIZE }];
    block_on(borrower.change_loans::<MapError>(&lender, 2, |index| Ok(batch[index]))).unwrap();
    assert_eq!((flushes.requested.load(SeqCst), flushes.awaited.load(SeqCst)), (1, 1));
    assert_eq!(target(&borrower, LOW), None);
    assert!(target(&borrower, LOW + PAGE_SIZE).is_some());
}

#[test]
fn nothing_is_lent_in_the_place_of_a_sealed_image() {
    let (memory, _) = ram::memory();
    let (lender, (ram, all)) = (space_of(memory, 0), claim(memory, Owner::Vm(0)));
    lender.add_ram(LOW, ram, all).unwrap();
    let secure_ram = memory.claim(Owner::SecureWorld(1), SECURE_RAM.end - SECURE_RAM.start, None);
    let borrower = AddressSpace::new(memory, 1, secure_ram, Arc::new(Flushes::default())).unwrap();
    let lend_at = |start| {
        let permissions = Permissions::all();
        let loan = LoanChange::Lend { start, size: PAGE_SIZE, source: LOW, permissions };
        block_on(borrower.change_loans::<MapError>(&lender, 1, |_| Ok(loan)))
    };
    lend_at(HIGH).unwrap();
    block_on(borrower.seal(HIGH..HIGH + PAGE_SIZE)).unwrap();
    assert_eq!(lend_at(HIGH), Err(MapError::Occupied { start: HIGH, size: PAGE_SIZE }));
    assert_eq!([HIGH - PAGE_SIZE, HIGH + PAGE_SIZE].map(lend_at), [Ok(()); 2]);
    block_on(borrower.unseal()).unwrap();
    assert_eq!(lend_at(HIGH), Ok(()));
}
