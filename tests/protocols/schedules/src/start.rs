//! INIT and SIPI, which a VM's first vCPU sends while the second may still be starting or stopping.

use bulkhead_abi::Id;
use bulkhead_hal::Exit;
use bulkhead_types::apic::ICR;

use crate::explore::begin_race;
use crate::machine::{CODE, GUEST, INIT, Instruction, Machine, SIPI, SIPI_ADDRESS, check};

/// Waits until both vCPUs run, and checks how often and where each has begun.
fn assert_starts(machine: &Machine, expected: [&[u64]; 2]) {
    for (index, expected) in expected.into_iter().enumerate() {
        let vcpu = machine.vcpu(GUEST, index);
        machine.until(|| machine.guest(vcpu, |guest| guest.starts.len() >= expected.len()));
        machine.execute(vcpu, Instruction::exit(Exit::Cpuid));
        assert_eq!(machine.guest(vcpu, |guest| guest.starts.clone()), expected, "vCPU {index}");
    }
}

#[test]
fn an_init_and_a_sipi_right_after_the_start_begin_the_second_vcpu() {
    check(|machine| {
        machine.queue_smp_boot();
        begin_race();
        machine.call(Id::StartVm);
        assert_starts(machine, [&[CODE], &[SIPI_ADDRESS]]);
    });
}

#[test]
fn a_vcpu_that_runs_begins_once_more_after_an_init_and_two_sipis() {
    check(|machine| {
        machine.start_both_vcpus();
        let ipis = [INIT, SIPI, SIPI].map(|command| machine.ipi(1, command));
        begin_race();
        machine.queue(machine.vcpu(GUEST, 0), ipis);
        assert_starts(machine, [&[CODE], &[SIPI_ADDRESS; 2]]);
    });
}

#[test]
fn a_sipi_finds_a_logical_destination_that_is_still_taking_its_init() {
    const LOGICAL: u64 = 1 << 11;
    check(|machine| {
        machine.start_both_vcpus();
        let logical_id = 1 << machine.vm().vcpus[1].apic_id;
        let ipi = |command| Instruction::write_apic(ICR, logical_id << 32 | LOGICAL | command);
        begin_race();
        machine.queue(machine.vcpu(GUEST, 0), [INIT, SIPI].map(ipi));
        assert_starts(machine, [&[CODE], &[SIPI_ADDRESS; 2]]);
    });
}

#[test]
fn a_vm_that_is_paused_as_it_boots_starts_afresh() {
    check(|machine| {
        machine.queue_smp_boot();
        begin_race();
        machine.call(Id::StartVm);
        machine.call(Id::PauseVm);
        machine.expect(|guest| guest.must_not_run = true);
        machine.call(Id::ResetVm);
        machine.set_registers();
        machine.expect(|guest| *guest = Default::default());
        // The vCPU drops the instruction that it was in when it starts, so this one is spare.
        machine.queue(machine.vcpu(GUEST, 0), [Instruction::exit(Exit::Cpuid)]);
        machine.queue_smp_boot();
        machine.call(Id::StartVm);
        assert_starts(machine, [&[CODE], &[SIPI_ADDRESS]]);
    });
}
