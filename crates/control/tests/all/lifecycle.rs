use bulkhead_hal::HostEvent;
use bulkhead_hal::{Event, Exit};
use bulkhead_scenario::{ErrorHandler, OnCrash, Scenario, Size, VmKind::PreLaunched};
use bulkhead_vmm::vcpu_shared;
use bulkhead_vmm::vm::State;

use crate::fake::{LOAD_ADDRESS, Rig, config};

fn power_off(rig: &mut Rig, vm: usize) {
    rig.out((vm, 0), 0x404, 2, 0x3400);
    rig.pass(20);
}

#[test]
fn the_run_succeeds_when_the_last_vm_has_powered_off() {
    let mut rig = Rig::new([config("a", PreLaunched, &[0]), config("b", PreLaunched, &[1, 2])]);
    power_off(&mut rig, 0);
    assert_eq!((rig.success, rig.vm(1).state()), (None, State::Running));
    power_off(&mut rig, 1);
    assert_eq!(rig.success, Some(true));
}

#[test]
fn a_crash_stops_one_vm_with_a_report_and_fails_the_run() {
    let mut rig = Rig::new([config("a", PreLaunched, &[0]), config("b", PreLaunched, &[1])]);
    rig.exit((0, 0), Exit::TripleFault, &[(3, 0xfeed)]).unwrap();
    rig.pass(20);
    let log = rig.log();
    for part in ["a: crashed: triple fault", "rbx 000000000000feed", "code f4 00"] {
        assert!(log.contains(part), "{log}");
    }
    assert_eq!((rig.vm(0).state(), rig.vm(1).state()), (State::Off, State::Running));
    power_off(&mut rig, 1);
    assert_eq!(rig.success, Some(false));
}

#[test]
fn restarts_scrub_reload_back_off_and_cannot_flood_the_log() {
    let mut vm = config("a", PreLaunched, &[1]);
    vm.on_crash = OnCrash::Restart;
    let mut rig = Rig::new([vm]);
    let (vm, mut waits) = (rig.vm(0), Vec::new());
    for _ in 0..200 {
        rig.poke(0, LOAD_ADDRESS, &u64::MAX);
        let crashed = rig.host.board().now;
        rig.exit((0, 0), Exit::TripleFault, &[]).unwrap();
        rig.until(|| vm.state() == State::Running);
        waits.push(rig.host.board().now - crashed);
        assert_eq!(rig.peek(0, LOAD_ADDRESS), Some(0xf4u64));
    }
    assert!(waits[0] < waits[2] && waits[2] < waits[4], "{waits:?}");
    let log = rig.log();
    assert!(log.matches("crashed").count() < 100 && log.contains("suppressed"), "{log}");
}

#[test]
fn the_crash_that_leaves_a_vm_off_is_logged_however_much_it_has_said() {
    let mut rig = Rig::new([config("a", PreLaunched, &[1])]);
    let vm = rig.vm(0);
    (0..1000).for_each(|_| vm.log.ratelimited(log::Level::Warn, format_args!("noise")));
    assert!(rig.log().matches("noise").count() < 1000);
    rig.exit((0, 0), Exit::TripleFault, &[]).unwrap();
    assert!(rig.log().contains("a: crashed: triple fault"));
}

#[test]
fn every_vm_that_cannot_be_loaded_is_named_and_none_starts() {
    let (mut lost, mut huge) =
        (config("lost", PreLaunched, &[0]), config("huge", PreLaunched, &[1]));
    lost.initrd = Some("nowhere".into());
    huge.memory = Some(Size::mib(2000));
    let vms = vec![lost, huge, config("fine", PreLaunched, &[2])];
    let problems = Rig::start(Scenario { vms, ..Scenario::default() }).err().unwrap();
    assert_eq!(problems.len(), 2);
    assert!(
        problems[0].starts_with("lost: ") && problems[0].contains("\"nowhere\""),
        "{problems:?}"
    );
    assert!(
        problems[1].starts_with("huge: needs 2000M") && problems[1].contains("1008M"),
        "{problems:?}"
    );
}

#[test]
fn the_error_handler_hears_of_failures_and_its_own_is_fatal() {
    let vms = vec![
        config("monitor", PreLaunched, &[0]),
        config("a", PreLaunched, &[1]),
        config("b", PreLaunched, &[2]),
    ];
    let mut scenario = Scenario { vms, ..Scenario::default() };
    scenario.hypervisor.error_handler =
        Some(ErrorHandler { vm: "monitor".into(), page: 0xd000_0000, vector: 0x60 });
    let mut rig = Rig::start(scenario).unwrap();

    rig.host.board().events.push_back(HostEvent::MachineCheck {
        bank: 3,
        status: 0xbad,
        address: 0x1000,
        lost: None,
    });
    rig.exit((1, 0), Exit::TripleFault, &[]).unwrap();
    rig.pass(20);
    let [count, .., kind, _, status, address] = rig.peek::<[u64; 12]>(0, 0xd000_0000).unwrap();
    assert_eq!((count, kind, status, address), (2, 3 << 48 | 4, 0xbad, 0x1000));
    assert_eq!(rig.peek(0, 0xd000_0080), Some([1u16, 0, 1]));
    assert_eq!(rig.guest((0, 0)).borrow().delivered, [Event::Interrupt(0x60)]);

    rig.exit((0, 0), Exit::TripleFault, &[]).unwrap();
    rig.pass(20);
    assert_eq!(rig.success, Some(false));
}

#[test]
fn a_vcpu_runs_only_from_ready_and_never_again_once_invalid() {
    use vcpu_shared::State::*;
    let all = [Created, Free, Ready, Running, Blocked, Invalid];
    assert_eq!(
        all.into_iter().filter(|state| state.may_become(Running)).collect::<Vec<_>>(),
        [Ready]
    );
    assert!(all.into_iter().all(|next| !Invalid.may_become(next)));
}

#[test]
fn only_the_vm_that_the_scenario_names_sets_the_hosts_clock() {
    const YEAR: u64 = 9;
    let mut keeper = config("keeper", PreLaunched, &[1]);
    keeper.set_host_clock = true;
    let mut rig = Rig::new([config("other", PreLaunched, &[0]), keeper]);
    let before = rig.host.board().wall_clock;
    for (vm, changes) in [(0, false), (1, true)] {
        rig.out((vm, 0), 0x70, 2, 0x55 << 8 | YEAR);
        assert_eq!(rig.host.board().wall_clock != before, changes);
    }
}

#[test]
fn the_power_button_reaches_the_service_vm_and_without_one_every_vm() {
    let mut rig = Rig::new([
        config("service", bulkhead_scenario::VmKind::Service, &[0]),
        config("a", PreLaunched, &[1]),
        config("b", PreLaunched, &[2]),
    ]);
    // The high byte of PM1_STS.
    let has_press = |rig: &mut Rig, vm| rig.inb((vm, 0), 0x401) & 1 != 0;
    let press = |rig: &mut Rig| {
        rig.host.board().is_button_pressed = true;
        rig.pass(110);
    };
    press(&mut rig);
    assert_eq!([0, 1, 2].map(|vm| has_press(&mut rig, vm)), [true, false, false]);

    rig.exit((0, 0), Exit::TripleFault, &[]).unwrap();
    press(&mut rig);
    assert_eq!([1, 2].map(|vm| has_press(&mut rig, vm)), [true, true]);
}
