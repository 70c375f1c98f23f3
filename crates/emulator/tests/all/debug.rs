//! Single steps and the guest's own breakpoints, over emulated instructions.

use bulkhead_emulator::{
    Stop, emulate_mmio, retire,
    state::{CpuState, Exception, Register, gpr},
};
use x86_64::registers::{control::Cr4Flags, debug::Dr6Flags, rflags::RFlags};

use crate::fake::{CODE, DEVICE, Fake};

const ON_WRITE: u64 = 1;
const ON_PORT: u64 = 2;
const ON_ACCESS: u64 = 3;

fn trap(causes: Dr6Flags) -> Result<(), Stop> {
    Err(Exception::debug(causes.bits()).into())
}

/// Sets breakpoint 2 on four bytes.
fn watch(fake: &mut Fake, address: u64, condition: u64) {
    fake.cpu.set(Register::Debug(2), address);
    fake.cpu.set(Register::Debug(7), 1 << 5 | (0b1100 | condition) << 24);
}

#[test]
fn a_single_step_traps_after_the_instruction_and_rf_is_cleared() {
    type Run = fn(&mut Fake) -> Result<(), Stop>;
    let ways: [Run; 3] = [
        Fake::step,
        |fake| emulate_mmio(fake, DEVICE, false),
        |fake| Ok(retire(&mut fake.cpu, 2)?),
    ];
    for run in ways {
        let mut fake = Fake::new(64, &[0x8b, 0x03]);
        fake.cpu.gprs[gpr::RBX] = DEVICE;
        fake.raise(Register::Rflags, (RFlags::TRAP_FLAG | RFlags::RESUME_FLAG).bits());
        assert_eq!((run(&mut fake), fake.rip()), (trap(Dr6Flags::STEP), CODE + 2));
        assert_eq!(fake.cpu.get(Register::Rflags), RFlags::TRAP_FLAG.bits() | 2);
    }
}

#[test]
fn a_single_step_takes_one_iteration_of_a_rep() {
    let mut fake = Fake::new(32, &[0xf3, 0xaa]);
    (fake.cpu.gprs[gpr::RDI], fake.cpu.gprs[gpr::RCX]) = (DEVICE, 2);
    fake.raise(Register::Rflags, RFlags::TRAP_FLAG.bits());
    for (left, rip) in [(1, CODE), (0, CODE + 2)] {
        assert_eq!(fake.step(), trap(Dr6Flags::STEP));
        assert_eq!((fake.cpu.gprs[gpr::RCX], fake.rip()), (left, rip));
    }
}

#[test]
fn a_data_breakpoint_traps_when_its_bytes_and_condition_match() {
    for (opcode, offset, condition, hit) in [
        (0x89, 5, ON_WRITE, true),
        (0x89, 4, ON_WRITE, false),
        (0x89, 11, ON_WRITE, true),
        (0x89, 12, ON_WRITE, false),
        (0x8b, 8, ON_WRITE, false),
        (0x8b, 8, ON_ACCESS, true),
        (0x8b, 8, 0, false),
    ] {
        let mut fake = Fake::new(64, &[opcode, 0x03]);
        fake.cpu.gprs[gpr::RBX] = DEVICE + offset;
        watch(&mut fake, DEVICE + 9, condition);
        let outcome = emulate_mmio(&mut fake, DEVICE + offset, opcode == 0x89);
        assert_eq!(outcome, if hit { trap(Dr6Flags::TRAP2) } else { Ok(()) });
        assert_eq!((fake.rip(), fake.seen.len()), (CODE + 2, 1));
    }
}

#[test]
fn a_data_breakpoint_stops_a_rep_after_its_iteration() {
    let mut fake = Fake::new(32, &[0xf3, 0xab]);
    (fake.cpu.gprs[gpr::RDI], fake.cpu.gprs[gpr::RCX]) = (DEVICE, 10);
    watch(&mut fake, DEVICE + 8, ON_WRITE);
    assert_eq!(fake.step(), trap(Dr6Flags::TRAP2));
    assert_eq!((fake.cpu.gprs[gpr::RCX], fake.rip()), (7, CODE));
}

#[test]
fn port_breakpoints_need_the_debugging_extensions() {
    let mut fake = Fake::new(32, &[0x6e, 0x6e]);
    fake.cpu.gprs[gpr::RDX] = 0x3fb;
    watch(&mut fake, 0x3f8, ON_PORT);
    assert_eq!(fake.step(), Ok(()));
    fake.raise(Register::Cr4, Cr4Flags::DEBUGGING_EXTENSIONS.bits());
    assert_eq!(fake.step(), trap(Dr6Flags::TRAP2));
}

#[test]
fn debug_registers_keep_their_fixed_bits_and_their_aliases() {
    // mov dr5, rbx; mov rcx, dr7
    let mut fake = Fake::new(64, &[0x0f, 0x23, 0xeb, 0x0f, 0x21, 0xf9]);
    fake.cpu.gprs[gpr::RBX] = 1 << 32;
    assert_eq!(fake.fault(), Exception::GENERAL_PROTECTION);
    fake.cpu.gprs[gpr::RBX] = 1;
    assert_eq!((fake.step(), fake.step(), fake.cpu.gprs[gpr::RCX]), (Ok(()), Ok(()), 0x401));
    fake.cpu.set(Register::Rip, CODE);
    fake.enter_ring_3();
    assert_eq!(fake.fault(), Exception::GENERAL_PROTECTION);
    fake.raise(Register::Cr4, Cr4Flags::DEBUGGING_EXTENSIONS.bits());
    assert_eq!(fake.fault(), Exception::UNDEFINED_OPCODE);
}
