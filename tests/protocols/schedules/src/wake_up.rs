//! Kicks, a vCPU's requests and the devices' deadline: nothing that is sent to a CPU is lost.

use bulkhead_abi::Id;
use bulkhead_devices::Board;
use bulkhead_hal::{Event, Exit};
use bulkhead_types::{apic::ICR, cpu_state::gpr::RAX};
use bulkhead_vmm::lapic::Message;
use shuttle::thread;

use crate::explore::begin_race;
use crate::machine::{GUEST, Instruction, Machine, NMI, check};

/// The first vCPU and a device each interrupt the second vCPU twice, while that does `program`.
fn interrupt_during(machine: &Machine, program: Vec<Instruction>) {
    machine.start_both_vcpus();
    let (vm, target) = (machine.vm(), machine.vcpu(GUEST, 1));
    let ipis = [machine.ipi(1, 0x40), machine.ipi(1, NMI)];
    begin_race();
    let device = thread::spawn(move || {
        [0x41, 0x90].into_iter().for_each(|vector| vm.deliver(Message::fixed(vector, 1)));
    });
    machine.queue(target, program);
    machine.queue(machine.vcpu(GUEST, 0), ipis);
    device.join().unwrap();
    machine.until(|| machine.guest(target, |guest| guest.delivered.len() >= 4));
    let delivered = machine.guest(target, |guest| guest.delivered.clone());
    for event in [0x40, 0x41, 0x90].map(Event::Interrupt).into_iter().chain([Event::Nmi]) {
        assert_eq!(delivered.iter().filter(|&&it| it == event).count(), 1, "{delivered:?}");
    }
}

#[test]
fn interrupts_reach_a_vcpu_that_enters_and_leaves_its_guest() {
    check(|machine| interrupt_during(machine, vec![Instruction::exit(Exit::Cpuid); 2]));
}

#[test]
fn interrupts_reach_a_vcpu_that_halts() {
    check(|machine| interrupt_during(machine, vec![Instruction::exit(Exit::Halt); 4]));
}

#[test]
fn an_ipi_finds_its_vcpu_and_no_other_while_that_turns_its_x2apic_on() {
    check(|machine| {
        let [first, second] = [0, 1].map(|index| machine.vcpu(GUEST, index));
        machine.queue_smp_boot();
        machine.call(Id::StartVm);
        machine.execute(second, Instruction::exit(Exit::Cpuid));
        let ipis = [machine.ipi(1, NMI), Instruction::write_apic(ICR, NMI)];
        begin_race();
        machine.queue(first, ipis);
        machine.execute(second, Instruction::enable_x2apic());
        machine.finish(first);
        machine.pass(3);
        assert_eq!(machine.guest(second, |guest| guest.delivered.clone()), [Event::Nmi]);
    });
}

#[test]
fn a_deadline_that_another_cpu_moves_up_is_met() {
    const WATCHDOG: u16 = 0x440;
    check(|machine| {
        machine.start_both_vcpus();
        let (vm, feeder) = (machine.vm(), machine.vcpu(GUEST, 1));
        let feed = |milliseconds| {
            Instruction(Exit::PortWrite { port: WATCHDOG, size: 4 }, vec![(RAX, milliseconds)])
        };
        begin_race();
        // The first vCPU's CPU ticks the devices, and this makes it do so meanwhile.
        let console = thread::spawn(move || vm.wake_at(0));
        machine.queue(feeder, [900, 800, 5].map(feed));
        console.join().unwrap();
        let vm = machine.vm();
        let is_fed = || machine.guest(feeder, |guest| guest.program.is_empty());
        machine.until(|| is_fed() || !vm.lifecycle.is_running());
        machine.pass(5);
        assert!(!vm.lifecycle.is_running(), "the watchdog has not expired");
    });
}
