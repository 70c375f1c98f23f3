use bulkhead_devices::Board;
use bulkhead_hal::{Event, Exit};
use bulkhead_scenario::VmKind::PreLaunched;
use bulkhead_types::apic::{SOFTWARE_ENABLED, SVR, msr_of};
use bulkhead_types::msr::IA32_APIC_BASE;
use bulkhead_vmm::lapic::Message;
use bulkhead_vmm::vm::{ShutdownReason, State, Vm};

use crate::fake::{MILLISECOND, Rig, config};

const LOW: usize = 0;
const HIGH: usize = 1;
const SHARED_CPU: usize = 1;
const VECTOR: u8 = 0x40;

/// Both have their APICs on, and `HIGH` is running.
fn rig() -> Rig {
    let vm = |name, priority| bulkhead_scenario::Vm {
        priority,
        share_cpus: Some(true),
        ..config(name, PreLaunched, &[SHARED_CPU])
    };
    let mut rig = Rig::new([vm("low", 0), vm("high", 9)]);
    enable_apic(&mut rig, HIGH);
    rig.exit((HIGH, 0), Exit::Halt, &[]).unwrap();
    enable_apic(&mut rig, LOW);
    rig.vm(HIGH).deliver(Message::fixed(VECTOR, 0));
    rig.pass(10);
    rig
}

fn enable_apic(rig: &mut Rig, vm: usize) {
    rig.wrmsr((vm, 0), IA32_APIC_BASE, 0xfee0_0d00).unwrap();
    rig.wrmsr((vm, 0), msr_of(SVR), SOFTWARE_ENABLED.into()).unwrap();
}

/// How many IPIs the shared CPU gets while another does something to a VM during each of 1,000 runs
/// of the guest.
fn kicks_for(rig: &mut Rig, target: usize, attack: impl Fn(&Vm, u64) + Copy + 'static) -> usize {
    let (host, before) = (rig.host, rig.host.board().kicks[SHARED_CPU]);
    for round in 0..1000 {
        let vm = rig.vm(target);
        rig.guest((HIGH, 0)).borrow_mut().meanwhile = Some(Box::new(move || {
            host.board().cpu = 0;
            attack(&vm, round);
            host.board().cpu = SHARED_CPU;
        }));
        rig.turn();
    }
    rig.host.board().kicks[SHARED_CPU] - before
}

#[test]
fn a_storm_of_interrupts_for_a_vm_that_is_outranked_kicks_once_and_loses_none() {
    let mut rig = rig();
    let storm = |vm: &Vm, round| vm.deliver(Message::fixed(VECTOR + (round % 2) as u8, 0));
    assert_eq!(kicks_for(&mut rig, LOW, storm), 1);
    rig.exit((HIGH, 0), Exit::Halt, &[]).unwrap();
    assert!(rig.guest((LOW, 0)).borrow().delivered.contains(&Event::Interrupt(VECTOR + 1)));
}

#[test]
fn ever_earlier_timers_of_a_vm_that_is_outranked_kick_once_in_a_ration() {
    let mut rig = rig();
    let far = rig.host.board().now + 1000 * MILLISECOND;
    let kicks = kicks_for(&mut rig, LOW, move |vm, round| vm.wake_at(far - round));
    assert!((1..=2).contains(&kicks), "{kicks}");
}

#[test]
fn an_interrupt_that_its_guest_has_yet_to_take_is_not_kicked_for_again() {
    let mut rig = rig();
    // Its handler has not ended the first, so the next stays in the IRR.
    assert_eq!(kicks_for(&mut rig, HIGH, |vm, _| vm.deliver(Message::fixed(VECTOR, 0))), 1);
}

#[test]
fn a_vm_that_is_outranked_restarts_in_rationed_slices_without_ever_running() {
    let mut rig = rig();
    let (low, entries) = (rig.vm(LOW), |rig: &Rig, vm| rig.guest((vm, 0)).borrow().entries);
    let before = [LOW, HIGH].map(|vm| entries(&rig, vm));
    low.stop(ShutdownReason::Reboot);
    let mut turns = 0;
    while low.state() != State::Running {
        rig.host.board().now += MILLISECOND / 100;
        rig.turn();
        turns += 1;
    }
    let lost = turns - (entries(&rig, HIGH) - before[HIGH]);
    assert!(lost > 0 && lost * 200 <= turns, "{lost} of {turns}");
    assert_eq!(entries(&rig, LOW), before[LOW]);
}
