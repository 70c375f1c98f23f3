//! Once SetMemoryRegions has returned, no vCPU reaches a page that it has revoked.

use std::sync::atomic::Ordering::Relaxed;

use bulkhead_abi::Id;
use bulkhead_hal::Exit;
use bulkhead_types::{GuestPhys, HostPhys};

use crate::explore::begin_race;
use crate::machine::{CODE, GUEST, Instruction, LENT, Machine, check};

const PAGE: u64 = 0x8000;

fn touch_page_after_each_entry(machine: &Machine) {
    let memory = machine.vm().memory.clone();
    machine.expect(|guest| guest.page = Some((memory.clone(), GuestPhys::new(PAGE))));
}

/// Revokes the page, and waits until both vCPUs have run since.
fn revoke_and_run(machine: &Machine) {
    machine.revoke(PAGE);
    machine.expect(|guest| guest.must_not_reach_page = true);
    for index in 0..2 {
        machine.execute(machine.vcpu(GUEST, index), Instruction::exit(Exit::Cpuid));
    }
}

#[test]
fn no_vcpu_runs_with_a_revoked_page_in_its_tlb() {
    check(|machine| {
        touch_page_after_each_entry(machine);
        machine.start_both_vcpus();
        let [first, second] = [0, 1].map(|index| machine.vcpu(GUEST, index));
        assert!(machine.guest(second, |guest| guest.has_page_in_tlb));
        let ipi = machine.ipi(1, 0x40);
        begin_race();
        machine.queue(first, [ipi]);
        machine.queue(second, [Instruction::exit(Exit::Cpuid)]);
        revoke_and_run(machine);
    });
}

#[test]
fn nor_does_a_vcpu_that_is_just_starting() {
    check(|machine| {
        touch_page_after_each_entry(machine);
        machine.queue_smp_boot();
        begin_race();
        machine.call(Id::StartVm);
        revoke_and_run(machine);
    });
}

#[test]
fn no_emulated_instruction_writes_to_a_revoked_page() {
    /// inc byte [0x8000]
    const INCREMENT: [u8; 4] = [0xfe, 0x06, 0x00, 0x80];
    check(|machine| {
        machine.store(LENT + CODE, &INCREMENT);
        machine.start_both_vcpus();
        let (writer, increment) = (machine.vcpu(GUEST, 1), Instruction::exit(Exit::Emulate));
        let counter = &machine.pages.get(HostPhys::new(LENT + PAGE))[0];
        machine.execute(writer, increment.clone());
        assert_eq!(counter.load(Relaxed), 1, "the software TLB has the page");
        begin_race();
        machine.queue(writer, vec![increment.clone(); 3]);
        machine.revoke(PAGE);
        let count = counter.load(Relaxed);
        machine.queue(writer, [increment]);
        machine.pass(6);
        assert_eq!(counter.load(Relaxed), count, "a revoked page was written to");
    });
}
