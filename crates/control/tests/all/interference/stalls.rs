//! Bus locks and WBINVD stall every CPU, so a guest gets them only on terms.

use std::collections::BTreeSet;

use bulkhead_devices::Width;
use bulkhead_hal::{Exit, Permissions};
use bulkhead_mm::World;
use bulkhead_scenario::{BusLocks, Flag, PciPassthrough, Scenario, Vm, VmKind::PreLaunched};
use bulkhead_types::GuestPhys;
use bulkhead_types::cpu_state::{Exception, Register};

use crate::fake::cards::{CARD, CARD_BAR, board, card};
use crate::fake::{MEMORY, Rig, Who, config, cpu::LENGTH, hardware::EXPRESS};

const DRIVER: Who = (0, 0);
const ENABLE_NO_SNOOP: u32 = 1 << 11;

fn neighbour(flags: &[Flag]) -> Vm {
    Vm { flags: flags.into(), ..config("neighbour", PreLaunched, &[1]) }
}

/// Has a VM with a card run WBINVD, and waits until it runs again.
fn after_wbinvd(device_control: u32, neighbour: Vm) -> Rig {
    let mut driver = config("driver", PreLaunched, &[0]);
    driver.passthrough.pci = vec![PciPassthrough { address: CARD, ..PciPassthrough::default() }];
    let scenario = Scenario { vms: vec![driver, neighbour], ..Scenario::default() };
    let mut rig = Rig::on_board(scenario, board([(CARD, card(CARD_BAR))])).unwrap();
    rig.hardware.functions[&CARD].write(EXPRESS + 8, Width::Word, device_control);
    let guest = rig.guest(DRIVER);
    let rip = guest.borrow().registers[&Register::Rip];
    rig.exit(DRIVER, Exit::CacheFlush, &[]).unwrap();
    let entries = guest.borrow().entries;
    rig.until(|| guest.borrow().entries > entries);
    assert_eq!(guest.borrow().registers[&Register::Rip], rip + u64::from(LENGTH));
    rig
}

#[test]
fn wbinvd_does_nothing_while_all_dma_snoops() {
    let rig = after_wbinvd(0, neighbour(&[]));
    let board = rig.host.board();
    assert_eq!((board.cache_flushes, board.flushed_pages.len()), (0, 0));
}

#[test]
fn wbinvd_is_real_for_dma_that_does_not_snoop_if_it_delays_nobody_more_important() {
    let rig = after_wbinvd(ENABLE_NO_SNOOP, neighbour(&[]));
    let board = rig.host.board();
    assert_eq!((board.cache_flushes, board.flushed_pages.len()), (1, 0));
}

#[test]
fn beside_a_more_important_vm_wbinvd_flushes_just_the_guests_own_pages() {
    for neighbour in [neighbour(&[Flag::RealTime]), Vm { priority: 1, ..neighbour(&[]) }] {
        let rig = after_wbinvd(ENABLE_NO_SNOOP, neighbour);
        let memory = rig.vm(DRIVER.0).memory.clone();
        let page = |address| memory.page(World::Normal, GuestPhys::new(address), Permissions::READ);
        let own = (0..MEMORY).step_by(4096).filter_map(page).map(|page| page.as_ptr().addr());
        let (own, board) = (BTreeSet::from_iter(own), rig.host.board());
        assert!(own.len() > 4000);
        assert_eq!(BTreeSet::from_iter(board.flushed_pages.iter().copied()), own);
        assert_eq!(board.cache_flushes, 0);
    }
}

#[test]
fn a_guest_gets_at_most_one_bus_lock_in_a_millisecond() {
    let mut rig = Rig::new([config("locker", PreLaunched, &[0]), neighbour(&[])]);
    let (locker, neighbour) = (rig.guest((0, 0)), rig.guest((1, 0)));
    let entries = || [&locker, &neighbour].map(|guest| guest.borrow().entries);
    locker.borrow_mut().next_exit = Some(Exit::BusLock);
    rig.turn();
    let before = entries();
    rig.host.board().now += crate::fake::MILLISECOND - 1;
    rig.settle();
    assert!(entries()[0] == before[0] && entries()[1] > before[1]);
    rig.host.board().now += 1;
    rig.settle();
    assert!(entries()[0] > before[0]);
    assert!(rig.log().contains("locks the bus"));
}

#[test]
fn an_alignment_check_that_the_guest_did_not_ask_for_is_explained() {
    const ALIGNMENT_CHECK: u8 = 17;
    const AM_OR_AC: u64 = 1 << 18;
    let mut rig = Rig::new([config("locker", PreLaunched, &[0])]);
    let guest = rig.guest((0, 0));
    for (ring, is_explained) in [(3, false), (0, true)] {
        guest.borrow_mut().ring = ring;
        for register in [Register::Cr0, Register::Rflags] {
            *guest.borrow_mut().registers.get_mut(&register).unwrap() |= AM_OR_AC;
        }
        let exit = Exit::Exception(Exception::with_code(ALIGNMENT_CHECK, 0));
        assert_eq!(rig.exit((0, 0), exit, &[]), Err(ALIGNMENT_CHECK));
        assert_eq!(rig.log().contains("gets #AC for a bus lock"), is_explained);
    }
}

#[test]
fn bus_locks_fault_by_default_only_where_a_critical_vm_has_neighbours() {
    let policy = |vms: &[Vm]| Scenario { vms: vms.into(), ..Scenario::default() }.bus_locks();
    let (real_time, plain) = (neighbour(&[Flag::RealTime]), neighbour(&[]));
    assert_eq!(policy(&[plain.clone(), real_time.clone()]), BusLocks::Fault);
    assert_eq!(policy(&[plain.clone(), plain]), BusLocks::Throttle);
    assert_eq!(policy(&[real_time]), BusLocks::Throttle);
}
