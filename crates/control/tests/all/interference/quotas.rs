use bulkhead_abi::{Errno, GuestFlags, Id, MemoryRegion, RegionOperation};
use bulkhead_mm::{ADDRESS_LIMIT, Run};
use bulkhead_scenario::VmKind::{PostLaunched, PreLaunched, Service};
use bulkhead_scenario::{Peer, Scenario, SharedMemory, Size};
use bulkhead_types::GuestPhys;

use crate::fake::{Rig, cards::SLOT, config};
use crate::post_launched::{LENT, create, launch, lend, set_regions};

const GREEDY: usize = 1;
const PAGE: u64 = 1 << 12;
const NO_MEMORY: i64 = Errno::NoMemory.to_register() as i64;

fn rig() -> Rig {
    let vms = vec![
        config("service", Service, &[0]),
        config("greedy", PostLaunched, &[1]),
        config("modest", PostLaunched, &[2]),
        config("control", PreLaunched, &[3]),
    ];
    let peers =
        Vec::from(["service", "control"].map(|vm| Peer { vm: vm.into(), slot: Some(SLOT) }));
    let shared_memory = vec![SharedMemory { name: "plant".into(), size: Size::PAGE, peers }];
    let mut rig = Rig::start(Scenario { vms, shared_memory, ..Scenario::default() }).unwrap();
    assert_eq!(create(&mut rig, "greedy", GuestFlags::empty()), 0);
    rig
}

/// Pages that each need two levels of their own.
fn scattered(numbers: std::ops::Range<u64>) -> Vec<MemoryRegion> {
    numbers.map(|number| lend(number << 30, LENT, PAGE)).collect()
}

fn revoking(region: MemoryRegion) -> MemoryRegion {
    MemoryRegion { operation: RegionOperation::Delete as u32, ..region }
}

/// Its mappings, and its frames.
fn state_of_greedy(rig: &Rig) -> (Vec<Run>, usize) {
    let runs = rig.vm(GREEDY).memory.runs(GuestPhys::new(0)..ADDRESS_LIMIT).collect();
    (runs, rig.memory.quota(GREEDY).used())
}

fn exhaust(rig: &mut Rig) {
    let mut next = 0;
    for count in [256, 16, 1] {
        while set_regions(rig, 1, &scattered(next..next + count)) == 0 {
            next += count;
        }
    }
    let quota = rig.memory.quota(GREEDY);
    assert!(next > 0 && quota.limit() - quota.used() < 3, "{} of {}", quota.used(), quota.limit());
}

/// Moves the BAR of the shared memory of "control" to a place where it has no levels yet, and says
/// whether it is mapped there.
fn move_bar(rig: &mut Rig) -> bool {
    const PLACE: u64 = 0x80_0000_0000;
    for (offset, value) in [(0x18, 0), (0x1c, PLACE >> 32), (0x04, 0b110)] {
        rig.out((3, 0), 0xcf8, 4, 1 << 31 | u64::from(SLOT.0) << 8 | offset);
        rig.out((3, 0), 0xcfc, 4, value);
    }
    rig.peek::<u8>(3, PLACE).is_some()
}

#[test]
fn a_vm_that_has_used_up_its_quota_takes_nothing_from_another() {
    let mut rig = rig();
    exhaust(&mut rig);
    let modest = launch(&mut rig, "modest") as u16;
    // All of its memory, in pages that no large one can map.
    assert_eq!(
        set_regions(
            &mut rig,
            modest,
            &[lend(PAGE, LENT, 8 << 20), lend((8 << 20) + PAGE, LENT, 8 << 20)]
        ),
        0
    );
    assert!(move_bar(&mut rig));
    assert!(!rig.log().contains("quota"));
}

#[test]
fn a_bar_that_the_quota_has_no_frames_for_is_reported_to_its_vm() {
    let mut rig = rig();
    rig.memory.quota(3).set_limit(0);
    assert!(!move_bar(&mut rig));
    assert!(
        rig.log().contains(
            "control: cannot map shared memory: its page tables have used up their quota"
        )
    );
}

#[test]
fn a_batch_that_is_refused_halfway_changes_no_page_and_keeps_no_frame() {
    let mut rig = rig();
    let first = lend(0, LENT, 4 * PAGE);
    assert_eq!(set_regions(&mut rig, 1, &[first]), 0);
    let before = state_of_greedy(&rig);
    rig.memory.quota(GREEDY).set_limit(before.1 + 20);
    let changes = [revoking(lend(0, 0, PAGE)), lend(PAGE, LENT + (1 << 20), PAGE)];
    let not_its_own = lend(1 << 21, 1 << 40, PAGE);
    for (rest, answer) in [
        (scattered(1..100), NO_MEMORY),
        ([&scattered(1..5)[..], &[not_its_own]].concat(), Errno::Invalid.to_register() as i64),
    ] {
        assert_eq!(set_regions(&mut rig, 1, &[&changes[..], &rest].concat()), answer);
        assert_eq!(state_of_greedy(&rig), before);
    }
}

#[test]
fn a_batch_in_any_order_needs_no_more_frames_than_its_pages_do() {
    let mut rig = rig();
    let quota = rig.memory.quota(GREEDY);
    quota.set_limit(quota.used() + 4);
    let back_and_forth =
        (0..400).map(|number| lend(((number % 2) << 21) + number * PAGE, LENT, PAGE));
    assert_eq!(set_regions(&mut rig, 1, &Vec::from_iter(back_and_forth)), 0);
}

#[test]
fn revoking_and_destroying_give_the_quota_back() {
    let mut rig = rig();
    let (empty, regions) = (state_of_greedy(&rig), scattered(0..50));
    assert_eq!(set_regions(&mut rig, 1, &regions), 0);
    assert_eq!(set_regions(&mut rig, 1, &Vec::from_iter(regions.into_iter().map(revoking))), 0);
    assert_eq!(state_of_greedy(&rig), empty);
    exhaust(&mut rig);
    assert_eq!(rig.call(Id::DestroyVm, 1, 0), 0);
    assert_eq!(rig.memory.quota(GREEDY).used(), 0);
}
