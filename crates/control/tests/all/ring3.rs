//! What the hypervisor cannot emulate faults in a process, and crashes only a kernel.

use bulkhead_hal::{Event, Exit, Permissions};
use bulkhead_scenario::VmKind::PreLaunched;
use bulkhead_types::GuestPhys;
use bulkhead_types::cpu_state::{Exception, Register, gpr::*};
use bulkhead_vmm::vm::State;

use crate::fake::{LOAD_ADDRESS, Rig, Who, config};

const GUEST: Who = (0, 0);
const DEVICE: u64 = 0xd000_0000;
const RAM: u64 = 0x5000;
const UNDEFINED: Event = Event::Exception(Exception::UNDEFINED_OPCODE);

const POP: &[u8] = &[0x58];
const LEAVE: &[u8] = &[0xc9];
const X87_LOAD: &[u8] = &[0xd9, 0x00];

/// A guest in `ring` that is about to run `code`, with its stack and its pointers at `operand`.
fn about_to_run(ring: u8, code: &[u8], operand: u64) -> Rig {
    let rig = Rig::new([config("guest", PreLaunched, &[1])]);
    rig.poke(0, LOAD_ADDRESS, code);
    let guest = rig.guest(GUEST);
    guest.borrow_mut().ring = ring;
    for register in [RAX, RSP, RBP] {
        guest.borrow_mut().general[register] = operand;
    }
    rig.log();
    rig
}

fn nested_fault(address: u64, access: Permissions, during_event: bool) -> Exit {
    Exit::NestedFault { address: GuestPhys::new(address), access, during_event }
}

/// The guest's code and RIP, its exit, and what the log says of it.
fn cases() -> [(&'static [u8], u64, Exit, &'static str); 5] {
    let read = nested_fault(DEVICE, Permissions::READ, false);
    let fetch = nested_fault(DEVICE, Permissions::EXECUTE, false);
    [
        (POP, LOAD_ADDRESS, read, "cannot emulate the instruction [58]"),
        (LEAVE, LOAD_ADDRESS, read, "cannot emulate the instruction [c9]"),
        (X87_LOAD, LOAD_ADDRESS, read, "cannot emulate the instruction [d9, 00]"),
        (POP, DEVICE, fetch, "executing code at 0xd0000000"),
        (POP, DEVICE, read, "ran code at 0xd0000000"),
    ]
}

#[track_caller]
fn assert_crashed(rig: &mut Rig, reason: &str) {
    rig.pass(20);
    let log = rig.log();
    assert!(log.contains(&format!("guest: crashed: {reason}")) && log.contains("rip"), "{log}");
    assert_eq!(rig.success, Some(false));
}

#[test]
fn a_process_gets_an_undefined_opcode_at_its_instruction_and_the_vm_lives() {
    for ring in 1..=3 {
        for (code, rip, exit, reason) in cases() {
            let mut rig = about_to_run(ring, code, DEVICE);
            let guest = rig.guest(GUEST);
            guest.borrow_mut().registers.insert(Register::Rip, rip);
            _ = rig.exit(GUEST, exit, &[]);
            let guest = guest.borrow();
            assert_eq!(guest.delivered, [UNDEFINED], "{reason}");
            assert_eq!((guest.registers[&Register::Rip], guest.general[RSP]), (rip, DEVICE));
            assert_eq!(rig.vm(0).state(), State::Running);
            let log = rig.log();
            assert!(log.starts_with(&format!("guest: #UD in ring {ring}: {reason}")), "{log}");
        }
    }
}

#[test]
fn a_kernel_crashes_with_a_report() {
    for (code, rip, exit, reason) in cases() {
        let mut rig = about_to_run(0, code, DEVICE);
        rig.guest(GUEST).borrow_mut().registers.insert(Register::Rip, rip);
        rig.exit(GUEST, exit, &[]).unwrap();
        assert_crashed(&mut rig, reason);
    }
}

#[test]
fn a_process_that_keeps_faulting_cannot_flood_the_log() {
    let mut rig = about_to_run(3, POP, DEVICE);
    for _ in 0..500 {
        let outcome = rig.exit(GUEST, nested_fault(DEVICE, Permissions::READ, false), &[]);
        assert_eq!(outcome, Err(Exception::UNDEFINED_OPCODE.vector));
    }
    assert!((1..100).contains(&rig.log().matches("#UD").count()));
}

/// Has the delivery of `event` meet a device, in `ring`.
fn interrupted(ring: u8, event: Event) -> Rig {
    let mut rig = about_to_run(ring, POP, DEVICE);
    rig.guest(GUEST).borrow_mut().undelivered = Some(event);
    _ = rig.exit(GUEST, nested_fault(DEVICE, Permissions::WRITE, true), &[]);
    rig
}

#[test]
fn an_event_of_a_process_that_meets_a_device_becomes_an_undefined_opcode() {
    for event in
        [Event::Software { vector: 0x80, length: 2 }, Event::Exception(Exception::DIVIDE_ERROR)]
    {
        let rig = interrupted(3, event);
        assert_eq!(rig.guest(GUEST).borrow().delivered, [UNDEFINED]);
        assert_eq!(rig.vm(0).state(), State::Running);
        assert_crashed(&mut interrupted(0, event), "delivering an event at 0xd0000000");
    }
}

#[test]
fn a_kernel_that_cannot_take_the_fault_or_an_interrupt_crashes() {
    let double_fault = Event::Exception(Exception::with_code(Exception::DOUBLE_FAULT, 0));
    for event in [UNDEFINED, double_fault, Event::Interrupt(0x40), Event::Nmi] {
        assert_crashed(&mut interrupted(3, event), "delivering an event at 0xd0000000");
    }
}

#[test]
fn an_instruction_whose_ram_is_mapped_by_now_just_runs_again() {
    for ring in [0, 3] {
        let mut rig = about_to_run(ring, X87_LOAD, RAM);
        assert_eq!(rig.exit(GUEST, nested_fault(RAM, Permissions::READ, false), &[]), Ok(RAM));
        assert_eq!(rig.guest(GUEST).borrow().registers[&Register::Rip], LOAD_ADDRESS);
        assert_eq!((rig.vm(0).state(), rig.log()), (State::Running, String::new()));
    }
}
