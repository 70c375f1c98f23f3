//! Lending memory, protecting it, and getting it back.

use bulkhead_abi::io::{Direction, IoKind};
use bulkhead_abi::{
    Errno, GuestFlags, Id, MemoryRegion, RegionOperation, Translation, WriteProtection,
};
use bulkhead_guests::cpu::{peek, poke};
use bulkhead_guests::{boot, check, check_eq};

use crate::child::{Command, POKED};
use crate::model::*;

/// An address of the child beyond its RAM.
const WINDOW: u64 = 0x4000_0000;

fn translate(vm: &Launched, gpa: u64) -> Option<u64> {
    let mut translation = Translation { gpa, hpa: 0 };
    (vm.call_with(Id::GpaToHpa, &mut translation) == 0).then_some(translation.hpa)
}

fn deletion(gpa: u64) -> MemoryRegion {
    MemoryRegion { operation: RegionOperation::Delete as u32, ..region(gpa, 0, PAGE_SIZE) }
}

#[track_caller]
fn expect_unmapped(vm: &Launched, gpa: u64) {
    check_eq!(translate(vm, gpa), None);
    vm.order(Command::Peek, gpa);
    vm.expect(IoKind::Mmio, Direction::Read, gpa, 8);
    vm.finish(5);
    check_eq!(vm.result(), 5);
}

pub fn regions_come_and_go_while_the_vm_runs() {
    let vm = Launched::start(GuestFlags::empty());
    check_eq!(translate(&vm, 0x1234), Some(RAM + 0x1234));
    expect_unmapped(&vm, WINDOW);
    for page in [SPARE, SPARE + PAGE_SIZE] {
        poke(page, page);
        check_eq!(vm.set_regions(&mut [region(WINDOW, page, PAGE_SIZE)]), 0);
        check_eq!(vm.ask(Command::Peek, WINDOW), page);
    }
    vm.ask(Command::Poke, WINDOW);
    check_eq!(peek::<u64>(SPARE + PAGE_SIZE), POKED);
    check_eq!(vm.set_regions(&mut [deletion(WINDOW)]), 0);
    expect_unmapped(&vm, WINDOW);

    // One page out of the middle of a large one.
    vm.ask(Command::Poke, 0x8000);
    check_eq!(vm.set_regions(&mut [deletion(0x8000)]), 0);
    expect_unmapped(&vm, 0x8000);
    check_eq!(translate(&vm, 0x9000), Some(RAM + 0x9000));
}

pub fn a_bad_batch_changes_nothing() {
    let vm = Launched::create(creation("child", 0, GuestFlags::empty())).equipped();
    let (good, end) = (region(WINDOW, SPARE, PAGE_SIZE), boot::ram().last().unwrap().end);
    for bad in [
        region(WINDOW + 1, SPARE, PAGE_SIZE),
        region(WINDOW, SPARE + 1, PAGE_SIZE),
        region(WINDOW, SPARE, 100),
        region(WINDOW, SPARE, 0),
        region(!0xfff, SPARE, 2 * PAGE_SIZE),
        region(WINDOW, SPARE, !0xfff),
        region(WINDOW, end - PAGE_SIZE, 2 * PAGE_SIZE),
        MemoryRegion { operation: 3, ..good },
        MemoryRegion { attributes: 0b10, ..good },
        deletion(2 * WINDOW),
    ] {
        check_eq!((bad, vm.set_regions(&mut [good, bad])), (bad, failure(Errno::Invalid)));
    }
    check!(vm.set_regions(&mut []) < 0);
    // The hypervisor, the pre-launched VMs and the board's devices all lie above its RAM.
    let mut foreign = (end..1 << 32).step_by(1 << 20);
    check_eq!(
        foreign.find(|&page| vm.set_regions(&mut [region(WINDOW, page, PAGE_SIZE)]) == 0),
        None
    );
    check_eq!(translate(&vm, WINDOW), None);
}

pub fn a_write_to_a_protected_page_goes_to_the_device_model() {
    const PAGE: u64 = 0x9000;
    let vm = Launched::start(GuestFlags::empty());
    let set = |gpa, protect| {
        vm.call_with(
            Id::WriteProtectPage,
            &mut WriteProtection { protect, gpa, ..WriteProtection::default() },
        )
    };
    vm.ask(Command::Poke, PAGE);
    poke(RAM + PAGE, 1_u64);
    check_eq!([set(PAGE + 1, 1), set(WINDOW, 1)], [failure(Errno::Invalid); 2]);
    check_eq!(set(PAGE, 1), 0);

    vm.order(Command::Poke, PAGE);
    check_eq!(vm.expect(IoKind::Mmio, Direction::Write, PAGE, 8), POKED);
    vm.finish(0);
    vm.result();
    check_eq!(vm.ask(Command::Peek, PAGE), 1);
    check_eq!(set(PAGE, 0), 0);
    vm.ask(Command::Poke, PAGE);
    check_eq!(peek::<u64>(RAM + PAGE), POKED);
}

pub fn a_destroyed_vm_leaves_no_mapping() {
    let vm = Launched::start(GuestFlags::empty());
    check_eq!(vm.set_regions(&mut [region(WINDOW, SPARE, PAGE_SIZE)]), 0);
    vm.ask(Command::Poke, WINDOW);
    drop(vm);

    let vm = Launched::create(creation("child", OTHER_CPU, GuestFlags::empty()));
    check_eq!(translate(&vm, 0), None);
    check!(vm.call(Id::StartVm, 0) < 0, "the request page is gone too");
    expect_unmapped(&vm.equipped().booted(), WINDOW);
}
