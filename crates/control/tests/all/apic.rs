use bulkhead_hal::{Event, Exit};
use bulkhead_scenario::{Flag, VmKind::PreLaunched};
use bulkhead_types::cpu_state::gpr::{RAX, RCX};
use bulkhead_vmm::lapic::{Delivery, Message};
use bulkhead_vmm::vcpu_shared::State;

use crate::fake::host::{Processor, every_feature};
use crate::fake::{MILLISECOND, Rig, Who, config};

const APIC_BASE: u32 = 0x1b;
const TSC_DEADLINE: u32 = 0x6e0;
const TPR: u32 = 0x808;
const EOI: u32 = 0x80b;
const SVR: u32 = 0x80f;
const ICR: u32 = 0x830;
const LVT_TIMER: u32 = 0x832;
const INITIAL_COUNT: u32 = 0x838;
const SELF_IPI: u32 = 0x83f;
const FIRST: Who = (0, 0);
const SECOND: Who = (0, 1);

fn enable_x2apic(rig: &mut Rig, who: Who) {
    rig.wrmsr(who, APIC_BASE, 0xfee0_0c00).unwrap();
    rig.wrmsr(who, SVR, 0x1ff).unwrap();
}

/// A VM whose two vCPUs run in x2APIC mode, and a neighbour.
fn pair(flags: &[Flag]) -> Rig {
    let mut vm = config("pair", PreLaunched, &[1, 2]);
    vm.flags = flags.into();
    let mut rig = Rig::new([vm, config("neighbour", PreLaunched, &[0])]);
    enable_x2apic(&mut rig, FIRST);
    enable_x2apic(&mut rig, (1, 0));
    let target = u64::from(rig.vm(0).vcpus[1].apic_id) << 32;
    rig.wrmsr(FIRST, ICR, target | 0x4500).unwrap();
    rig.wrmsr(FIRST, ICR, target | 0x0608).unwrap();
    enable_x2apic(&mut rig, SECOND);
    rig
}

fn taken(rig: &Rig, who: Who) -> Vec<Event> {
    std::mem::take(&mut rig.guest(who).borrow_mut().delivered)
}

#[test]
fn a_second_vcpu_waits_for_its_start_up_ipi() {
    let mut rig = Rig::new([config("pair", PreLaunched, &[1, 2])]);
    assert_eq!(rig.guest(SECOND).borrow().entries, 0);
    enable_x2apic(&mut rig, FIRST);
    rig.wrmsr(FIRST, ICR, 1 << 32 | 0x0608).unwrap();
    let guest = rig.guest(SECOND);
    assert_eq!(
        guest.borrow().segments[&bulkhead_types::cpu_state::SegmentRegister::Cs].base,
        0x8000
    );
    assert!(guest.borrow().entries > 0);
}

#[test]
fn interrupts_come_by_priority_and_wait_for_the_eoi() {
    let mut rig = pair(&[]);
    rig.wrmsr(FIRST, TPR, 0xff).unwrap();
    for vector in [0x40, 0x80, 0x60] {
        rig.wrmsr(FIRST, SELF_IPI, vector).unwrap();
    }
    assert_eq!(taken(&rig, FIRST), []);
    rig.wrmsr(FIRST, TPR, 0).unwrap();
    for vector in [0x80, 0x60, 0x40] {
        assert_eq!(taken(&rig, FIRST), [Event::Interrupt(vector)]);
        rig.wrmsr(FIRST, EOI, 0).unwrap();
    }
}

#[test]
fn an_interrupt_waits_while_the_guest_has_them_off() {
    let mut rig = pair(&[]);
    rig.guest(FIRST).borrow_mut().interrupts_off = true;
    rig.wrmsr(FIRST, SELF_IPI, 0x40).unwrap();
    assert_eq!(taken(&rig, FIRST), []);
    rig.guest(FIRST).borrow_mut().interrupts_off = false;
    rig.settle();
    assert_eq!(taken(&rig, FIRST), [Event::Interrupt(0x40)]);
}

#[test]
fn of_nmis_that_come_before_the_vcpu_runs_one_is_taken_and_one_latched() {
    let mut rig = pair(&[]);
    for (sent, expected) in [(1, 1), (2, 2), (5, 2)] {
        let nmi = Message { delivery: Delivery::Nmi, ..Message::fixed(0, SECOND.1) };
        (0..sent).for_each(|_| rig.vm(0).deliver(nmi));
        rig.pass(1);
        assert_eq!(taken(&rig, SECOND), vec![Event::Nmi; expected]);
    }
}

#[test]
fn no_ipi_leaves_its_vm() {
    let mut rig = pair(&[]);
    rig.wrmsr(FIRST, ICR, 0xffff_ffff << 32 | 0x50).unwrap();
    rig.wrmsr(FIRST, ICR, 3 << 18 | 0x400).unwrap();
    assert_eq!(taken(&rig, FIRST), [Event::Interrupt(0x50)]);
    assert_eq!(taken(&rig, SECOND), [Event::Interrupt(0x50), Event::Nmi]);
    assert_eq!(taken(&rig, (1, 0)), []);
}

#[test]
fn a_halted_vcpu_sleeps_until_its_deadline_and_no_tick_comes_between() {
    let mut rig = pair(&[]);
    let deadline = rig.host.board().now + 50 * MILLISECOND;
    rig.wrmsr(FIRST, LVT_TIMER, 2 << 17 | 0x70).unwrap();
    rig.wrmsr(FIRST, TSC_DEADLINE, deadline).unwrap();
    rig.exit(FIRST, Exit::Halt, &[]).unwrap();
    assert_eq!(rig.host.board().timers[1], deadline);
    rig.pass(49);
    assert_eq!(rig.vm(0).vcpus[0].state(), State::Blocked);
    rig.pass(1);
    assert_eq!(taken(&rig, FIRST), [Event::Interrupt(0x70)]);
    assert_eq!(rig.rdmsr(FIRST, TSC_DEADLINE), Ok(0));
}

#[test]
fn an_armed_deadline_follows_a_write_to_the_tsc() {
    let mut rig = pair(&[]);
    let now = rig.host.board().now;
    rig.wrmsr(FIRST, LVT_TIMER, 2 << 17 | 0x70).unwrap();
    rig.wrmsr(FIRST, TSC_DEADLINE, now + 50 * MILLISECOND).unwrap();
    rig.wrmsr(FIRST, 0x10, now + 45 * MILLISECOND).unwrap();
    assert_eq!(rig.host.board().timers[1], now + 5 * MILLISECOND);
    assert_eq!(rig.rdmsr(FIRST, 0x3b), Ok(45 * MILLISECOND));
}

#[test]
fn the_shortest_period_cannot_storm_the_cpu() {
    let mut rig = pair(&[]);
    rig.wrmsr(FIRST, LVT_TIMER, 1 << 17 | 0x70).unwrap();
    rig.wrmsr(FIRST, INITIAL_COUNT, 1).unwrap();
    rig.host.board().now += 10;
    rig.settle();
    let board = rig.host.board();
    assert!(board.timers[1] - board.now > MILLISECOND / 100);
}

#[test]
fn a_guest_with_the_real_apic_can_interrupt_only_its_own_cpus() {
    let mut rig = pair(&[Flag::RealTime, Flag::LapicPassthrough]);
    assert_eq!(rig.host.board().lent, [false, true, true, false]);
    let passed = rig.guest(FIRST).borrow().passed_msr_writes.clone();
    assert!(passed.is_superset(&[EOI, SELF_IPI, TSC_DEADLINE].into()));
    assert!(passed.is_disjoint(&[ICR, APIC_BASE, 0x835, 0x836].into()));
    for apic_id in [0, 4, 6] {
        rig.wrmsr(FIRST, ICR, apic_id << 32 | 0x50).unwrap();
    }
    assert_eq!(rig.host.board().direct_interrupts, [(2, 0x50)]);

    rig.exit(SECOND, Exit::TripleFault, &[]).unwrap();
    assert_eq!(rig.host.board().lent, [false; 4]);
}

const REAL_APIC: &[Flag] = &[Flag::RealTime, Flag::LapicPassthrough];
const CPUID_TSC_DEADLINE: u32 = 1 << 24;
const GENERAL_PROTECTION: u8 = 13;

fn without_tsc_deadline() -> Processor {
    Processor::new(|leaf, subleaf| {
        let [eax, ebx, ecx, edx] = every_feature(leaf, subleaf);
        [eax, ebx, if leaf == 1 { ecx & !CPUID_TSC_DEADLINE } else { ecx }, edx]
    })
}

fn is_promised_a_deadline(rig: &mut Rig, who: Who) -> bool {
    rig.exit(who, Exit::Cpuid, &[(RAX, 1)]).unwrap();
    rig.guest(who).borrow().general[RCX] as u32 & CPUID_TSC_DEADLINE != 0
}

#[test]
fn a_guest_with_the_real_apic_is_promised_a_deadline_only_if_that_has_one() {
    assert!(is_promised_a_deadline(&mut pair(REAL_APIC), FIRST));
    without_tsc_deadline().install();
    let mut rig = pair(REAL_APIC);
    assert!(!is_promised_a_deadline(&mut rig, FIRST));
    assert!(is_promised_a_deadline(&mut rig, (1, 0)), "an emulated APIC has one anyway");
}

#[test]
fn a_deadline_that_is_not_promised_is_refused() {
    without_tsc_deadline().install();
    let mut rig = pair(REAL_APIC);
    let passed = rig.guest(FIRST).borrow().passed_msr_writes.clone();
    assert!(passed.contains(&INITIAL_COUNT) && !passed.contains(&TSC_DEADLINE));
    assert_eq!(rig.rdmsr(FIRST, TSC_DEADLINE), Err(GENERAL_PROTECTION));
    assert_eq!(rig.wrmsr(FIRST, TSC_DEADLINE, 1), Err(GENERAL_PROTECTION));
    assert_eq!(rig.wrmsr(FIRST, LVT_TIMER, 2 << 17 | 0x70), Err(GENERAL_PROTECTION));
    assert_eq!(rig.wrmsr(FIRST, LVT_TIMER, 1 << 17 | 0x70), Ok(()));
    rig.wrmsr(FIRST, 0x10, 0).unwrap();
    assert!(!rig.host.board().msrs.contains_key(&(1, TSC_DEADLINE)), "the real MSR was written");
}
