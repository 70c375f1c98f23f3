//! No vCPU runs once PauseVm or DestroyVm has returned, and both do return.

use std::sync::Arc;

use bulkhead_abi::Id;
use bulkhead_hal::Exit;
use bulkhead_vmm::vm::{Halt, ShutdownReason, State};
use shuttle::thread;

use crate::explore::begin_race;
use crate::machine::{GUEST, Instruction, Machine, SERVICE, check};

/// Does what ends the VM, and checks that it has stopped by then and is freed afterwards.
fn assert_ends(machine: &Machine, end: impl FnOnce()) {
    let vm = Arc::downgrade(&machine.vm());
    end();
    machine.expect(|guest| guest.must_not_run = true);
    machine.until(|| vm.strong_count() == 0);
}

fn crash(machine: &Machine, vm: usize, index: usize) {
    machine.queue(machine.vcpu(vm, index), [Instruction::exit(Exit::TripleFault)]);
}

#[test]
fn a_vm_can_be_destroyed_as_it_starts() {
    check(|machine| {
        machine.queue_smp_boot();
        begin_race();
        machine.call(Id::StartVm);
        assert_ends(machine, || machine.call(Id::DestroyVm));
    });
}

#[test]
fn a_vm_can_be_destroyed_as_both_of_its_vcpus_crash() {
    check(|machine| {
        machine.start_both_vcpus();
        begin_race();
        (0..2).for_each(|index| crash(machine, GUEST, index));
        assert_ends(machine, || machine.call(Id::DestroyVm));
    });
}

#[test]
fn a_vm_can_be_destroyed_as_another_cpu_pauses_it() {
    check(|machine| {
        machine.start_both_vcpus();
        let vm = machine.vm();
        begin_race();
        let pauser = thread::spawn(move || vm.halt(Halt::Pause));
        assert_ends(machine, || {
            machine.call(Id::DestroyVm);
            machine.expect(|guest| guest.must_not_run = true);
            pauser.join().unwrap();
        });
    });
}

#[test]
fn a_vm_can_be_paused_while_another_cpu_is_starting_it() {
    check(|machine| {
        let vm = machine.vm();
        machine.queue_smp_boot();
        machine.settle();
        begin_race();
        let starter = thread::spawn(move || vm.start());
        // This has the first vCPU's CPU take a step, perhaps just as the pause begins.
        let vm = machine.vm();
        let stopper = thread::spawn(move || vm.stop(ShutdownReason::Stopped));
        machine.call(Id::PauseVm);
        machine.expect(|guest| guest.must_not_run = true);
        for thread in [starter, stopper] {
            thread.join().unwrap();
        }
        machine.pass(3);
        assert_eq!(machine.vm().state(), State::Paused);
    });
}

#[test]
fn a_vm_can_be_paused_as_it_crashes() {
    check(|machine| {
        machine.start_both_vcpus();
        begin_race();
        crash(machine, GUEST, 0);
        machine.call(Id::PauseVm);
        machine.expect(|guest| guest.must_not_run = true);
        machine.pass(3);
        assert_eq!(machine.vm().state(), State::Paused);
    });
}

#[test]
fn a_vm_ends_with_a_service_vm_that_crashes_as_it_starts_it() {
    check(|machine| {
        machine.queue_smp_boot();
        begin_race();
        machine.call(Id::StartVm);
        assert_ends(machine, || {
            crash(machine, SERVICE, 0);
            machine.until(|| machine.vmm.vms.get(GUEST).is_none());
        });
    });
}
