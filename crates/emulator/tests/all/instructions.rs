//! What cannot be compared with the host: segments, ports, control registers, faults and stacks.

use bulkhead_emulator::{
    Stop, Unsupported, emulate_mmio, hypercall_length, instruction_length, retire,
    software_interrupt,
    state::{
        CpuState, Exception, Register,
        SegmentRegister::{Cs, Ds, Es, Fs, Gdtr, Ss, Tr},
        SegmentRights,
        gpr::{RAX, RBP, RBX, RCX, RDI, RDX, RSI, RSP},
    },
};
use x86_64::registers::{
    control::{Cr0Flags, Cr4Flags},
    rflags::RFlags,
};

use crate::fake::{CODE, DATA, DEVICE, Fake, PAGE, Seen};

const LOAD: &[u8] = &[0x8b, 0x03]; // mov eax, [rbx]
const STORE: &[u8] = &[0x89, 0x03]; // mov [rbx], eax
const GP: Exception = Exception::GENERAL_PROTECTION;
const SS: Exception = Exception::with_code(Exception::STACK_FAULT, 0);

fn machine(bitness: u32, code: &[u8], registers: &[(usize, u64)]) -> Fake {
    let mut fake = Fake::new(bitness, code);
    for &(index, value) in registers {
        fake.cpu.gprs[index] = value;
    }
    fake
}

#[test]
fn sixteen_bit_addresses_wrap_and_bp_means_the_stack() {
    // mov ax, [bp + si + 0x10]
    let mut fake = machine(16, &[0x8b, 0x42, 0x10], &[(RBP, 0x7_fff0), (RSI, 4), (RAX, !0)]);
    fake.segment(Ss).base = DEVICE;
    fake.write(DEVICE + 4, &[0x34, 0x12]);
    assert_eq!(emulate_mmio(&mut fake, DEVICE + 4, false), Ok(()));
    assert_eq!(fake.cpu.gprs[RAX], 0xffff_ffff_ffff_1234);
}

#[test]
fn segments_limit_and_protect() {
    let rights = |bits: u32| SegmentRights::from_bits_retain(0x90 | bits);
    for (code, offset, rights, allowed) in [
        (LOAD, 0xfc, rights(2), true),
        (LOAD, 0xfd, rights(2), false),
        (STORE, 0, rights(0), false),
        (LOAD, 0, rights(0xa), true),
        (STORE, 0, rights(0xa), false),
        (LOAD, 0, rights(8), false),
        (LOAD, 0, rights(2) | SegmentRights::UNUSABLE, false),
        (LOAD, 0xff, rights(6), false),
        (LOAD, 0x100, rights(6), true),
        (LOAD, 0xfffd, rights(6), false),
        (LOAD, 0xfffd, rights(6) | SegmentRights::DEFAULT_32, true),
    ] {
        let mut fake = machine(32, code, &[(RBX, offset)]);
        (fake.segment(Ds).limit, fake.segment(Ds).rights) = (0xff, rights);
        let expected = if allowed { Ok(()) } else { Err(GP.into()) };
        assert_eq!(fake.step(), expected, "{offset:#x} {rights:?}");
    }
    let mut fake = machine(16, &[0x8b, 0x46, 0], &[(RBP, 0xffff)]); // mov ax, [bp]
    assert_eq!(fake.fault(), SS);
    let mut fake = machine(32, LOAD, &[]);
    fake.segment(Cs).limit = CODE as u32;
    assert_eq!(fake.fault(), GP);
}

#[test]
fn long_mode_wants_canonical_addresses_and_only_fs_and_gs_have_bases() {
    assert_eq!(machine(64, LOAD, &[(RBX, (1 << 47) - 2)]).fault(), GP);
    assert_eq!(machine(64, &[0x8b, 0x45, 0], &[(RBP, 1 << 47)]).fault(), SS);
    let mut fake = machine(64, &[LOAD, &[0x64], LOAD].concat(), &[(RBX, DEVICE)]);
    (fake.segment(Ds).base, fake.segment(Fs).base) = (4, 8);
    assert_eq!((fake.step(), fake.step()), (Ok(()), Ok(())));
    assert_eq!(fake.seen, [Seen::Read(DEVICE, 4), Seen::Read(DEVICE + 8, 4)]);
}

#[test]
fn a_plain_move_goes_to_the_address_of_the_exit_without_walking_to_it() {
    for bitness in [32, 64] {
        let mut fake = machine(bitness, LOAD, &[(RBX, 0x7000_0010)]);
        assert_eq!(emulate_mmio(&mut fake, DEVICE + 0x10, false), Ok(()));
        assert_eq!((fake.rip(), fake.seen), (CODE + 2, vec![Seen::Read(DEVICE + 0x10, 4)]));
    }
}

#[test]
fn the_bytes_that_the_cpu_reports_are_used_if_they_are_the_whole_instruction() {
    for (fetched, in_memory) in [(LOAD, STORE), (&LOAD[..1], LOAD)] {
        let mut fake = machine(64, in_memory, &[(RBX, DEVICE)]);
        fake.cpu.fetched = fetched.to_vec();
        assert_eq!(emulate_mmio(&mut fake, DEVICE, false), Ok(()));
        assert_eq!(fake.seen, [Seen::Read(DEVICE, 4)]);
    }
}

#[test]
fn a_move_that_is_not_the_one_that_exited_gets_every_check() {
    let mut fake = machine(64, STORE, &[(RBX, 0x7000_0010)]);
    let fault = Exception::page_fault(0x7000_0010, 2);
    assert_eq!(emulate_mmio(&mut fake, DEVICE + 0x10, false), Err(fault.into()));
    assert_eq!(emulate_mmio(&mut fake, DEVICE + 0x20, true), Err(fault.into()));
}

#[test]
fn a_segments_base_can_push_a_plain_move_across_a_page() {
    let mut fake = machine(32, LOAD, &[(RBX, DEVICE - PAGE)]);
    fake.segment(Ds).base = PAGE - 1;
    assert_eq!(emulate_mmio(&mut fake, DEVICE, false), Ok(()));
    assert_eq!(fake.seen, [Seen::Read(DEVICE, 2), Seen::Read(DEVICE + 2, 1)]);
}

#[test]
fn unaligned_operands_fault_where_a_cpu_would() {
    let unaligned = [(RBX, DEVICE + 2)];
    assert_eq!(machine(64, &[0x0f, 0x28, 0x03], &unaligned).fault(), GP); // movaps
    assert_eq!(machine(64, &[0x48, 0x0f, 0xc7, 0x0b], &unaligned).fault(), GP); // cmpxchg16b
    assert_eq!(machine(64, &[0x0f, 0x10, 0x03], &unaligned).step(), Ok(())); // movups
    assert_eq!(machine(64, &[0xf3, 0x0f, 0x7f, 0x03], &unaligned).step(), Ok(())); // movdqu
    let mut fake = machine(64, &LOAD.repeat(2), &unaligned);
    fake.raise(Register::Cr0, Cr0Flags::ALIGNMENT_MASK.bits());
    fake.raise(Register::Rflags, RFlags::ALIGNMENT_CHECK.bits());
    assert_eq!(fake.step(), Ok(()));
    fake.enter_ring_3();
    assert_eq!(fake.fault(), Exception::ALIGNMENT_CHECK);
}

#[test]
fn sse_moves_obey_cr0_and_cr4() {
    let mut fake = machine(64, &[0x0f, 0x10, 0x03], &[(RBX, DEVICE)]);
    fake.raise(Register::Cr0, Cr0Flags::TASK_SWITCHED.bits());
    assert_eq!(fake.fault(), Exception::DEVICE_NOT_AVAILABLE);
    fake.cpu.set(Register::Cr4, Cr4Flags::PHYSICAL_ADDRESS_EXTENSION.bits());
    assert_eq!(fake.fault(), Exception::UNDEFINED_OPCODE);
}

#[test]
fn division_faults_only_on_zero_or_a_quotient_that_does_not_fit() {
    let (div, idiv) = ([0x48, 0xf7, 0x33], [0x48, 0xf7, 0x3b]);
    for (code, high, low, divisor, fits) in [
        (div, 0, 1, 0, false),
        (div, 2, 0, 2, false),
        (div, 1, !0, 2, true),
        (idiv, !0, 1 << 63, !0, false),
        (idiv, !0, 1 << 63, 1, true),
        (idiv, 1 << 63, 0, !0, false),
    ] {
        let mut fake = machine(64, &code, &[(RBX, DEVICE), (RDX, high), (RAX, low)]);
        fake.write(DEVICE, &u64::to_le_bytes(divisor));
        let fault = Err(Exception::DIVIDE_ERROR.into());
        assert_eq!(fake.step(), if fits { Ok(()) } else { fault });
    }
}

#[test]
fn push_pop_call_and_jump_use_the_stack_and_the_device() {
    // push [rbx]; pop [rbx + 8]; call [rbx]
    let code = [0xff, 0x33, 0x8f, 0x43, 0x08, 0xff, 0x13];
    for (bitness, size) in [(32, 4), (64, 8)] {
        let mut fake = machine(bitness, &code, &[(RBX, DEVICE), (RSP, DATA)]);
        fake.write(DEVICE, &(CODE + 0x100).to_le_bytes());
        fake.write(CODE + 0x100, &[0xff, 0x63, 0x10]); // jmp [rbx + 0x10]
        fake.write(DEVICE + 0x10, &[0x42]);
        for _ in 0..4 {
            assert_eq!(fake.step(), Ok(()));
        }
        assert_eq!(fake.value(DEVICE + 8, 8), CODE + 0x100);
        assert_eq!(fake.value(DATA - size, size as usize), CODE + 7);
        assert_eq!((fake.rip(), fake.cpu.gprs[RSP]), (0x42, DATA - size));
    }
    let mut fake = machine(64, &[0x8f, 0x04, 0x24], &[(RSP, DEVICE)]); // pop [rsp]
    assert_eq!(fake.step(), Ok(()));
    assert_eq!(fake.seen, [Seen::Read(DEVICE, 8), Seen::Write(DEVICE + 8, 8, 0)]);
}

#[test]
fn selectors_move_to_and_from_a_device() {
    // mov es, [ebx]; mov [ebx + 2], es; xlat
    let mut fake = machine(32, &[0x8e, 0x03, 0x8c, 0x43, 2, 0xd7], &[(RBX, DEVICE), (RAX, 0x102)]);
    (fake.segment(Gdtr).base, fake.segment(Gdtr).limit) = (DATA, 15);
    fake.write(DATA + 8, &0x12c0_9234_5678_0001u64.to_le_bytes());
    fake.write(DEVICE, &[16]);
    assert_eq!(fake.fault(), Exception::with_code(Exception::PROTECTION_FAULT, 16));
    fake.write(DEVICE, &[8]);
    assert_eq!([(); 3].map(|()| fake.step()), [Ok(()); 3]);
    assert_eq!((fake.segment(Es).base, fake.segment(Es).limit), (0x1234_5678, 0x1fff));
    assert_eq!((fake.value(DATA + 13, 1), fake.cpu.gprs[RAX]), (0x93, 0x108));
}

#[test]
fn string_port_io_moves_between_memory_and_the_port() {
    // rep insw; rep outsb
    let registers = [(RDX, 0x1f0), (RDI, DATA), (RSI, DATA + 2), (RCX, 2)];
    for bitness in [16, 32, 64] {
        let size: &[u8] = if bitness == 16 { &[] } else { &[0x66] };
        let mut fake = machine(bitness, &[size, &[0xf3, 0x6d, 0xf3, 0x6e]].concat(), &registers);
        assert_eq!(fake.step(), Ok(()));
        assert_eq!(fake.bytes(DATA, 4), [1, 0, 2, 0]);
        fake.cpu.gprs[RCX] = 3;
        fake.raise(Register::Rflags, RFlags::DIRECTION_FLAG.bits());
        assert_eq!(fake.step(), Ok(()));
        assert_eq!(fake.seen[2..], [2, 0, 1].map(|byte| Seen::Out(0x1f0, 1, byte)));
        assert_eq!([RSI, RDI, RCX].map(|index| fake.cpu.gprs[index]), [DATA - 1, DATA + 4, 0]);
    }
}

#[test]
fn ins_reads_no_port_for_a_byte_that_it_cannot_store() {
    let mut fake = machine(64, &[0xf3, 0x6c], &[(RDI, DATA - 2), (RCX, 5)]);
    fake.map(DATA, 0);
    assert_eq!(fake.step(), Err(Exception::page_fault(DATA, 2).into()));
    assert_eq!((fake.seen.len(), fake.cpu.gprs[RCX], fake.rip()), (2, 3, CODE));
}

#[test]
fn user_code_reaches_only_the_ports_that_its_tss_allows() {
    for (port, allowed) in [(6, true), (7, false), (9, true), (16, false)] {
        let mut fake = machine(32, &[0x66, 0x6f], &[(RDX, port)]); // outsw
        fake.enter_ring_3();
        let tss = fake.segment(Tr);
        (tss.base, tss.limit, tss.rights) = (DATA, 0x6a, SegmentRights::from_bits_retain(0x8b));
        fake.write(DATA + 0x66, &[0x68, 0, 0, 1, 0]);
        assert_eq!(fake.step(), if allowed { Ok(()) } else { Err(GP.into()) }, "{port}");
    }
}

#[test]
fn a_long_rep_returns_to_the_guest_between_batches() {
    let mut fake = machine(32, &[0xf3, 0xaa], &[(RDI, DEVICE), (RCX, u32::MAX.into())]);
    assert_eq!((fake.step(), fake.rip()), (Ok(()), CODE));
    assert_eq!((fake.seen.len(), fake.cpu.gprs[RDI]), (64, DEVICE + 64));
}

#[test]
fn a_write_to_read_only_ram_goes_to_the_machine() {
    let mut fake = machine(32, &[0xff, 0x03], &[(RBX, DATA)]); // inc dword [ebx]
    fake.write(DATA, &[6]);
    fake.read_only.insert(DATA);
    assert_eq!(fake.step(), Ok(()));
    assert_eq!((fake.value(DATA, 4), fake.seen), (6, vec![Seen::Write(DATA, 4, 7)]));
}

#[test]
fn a_locked_operation_on_ram_is_left_to_the_cpu() {
    let mut fake = machine(32, &[0xf0, 0xff, 0x03], &[(RBX, DATA)]);
    assert_eq!((fake.step(), fake.rip(), fake.value(DATA, 4)), (Ok(()), CODE, 0));
}

#[test]
fn control_registers_are_read_and_written_in_ring_0_only() {
    // mov cr8, rbx; mov rcx, cr8; mov cr2, rdx; mov rsi, cr2
    let code = [0x44, 0x0f, 0x22, 0xc3, 0x44, 0x0f, 0x20, 0xc1, 0x0f, 0x22, 0xd2, 0x0f, 0x20, 0xd6];
    let mut fake = machine(64, &code, &[(RBX, 16), (RDX, !0)]);
    assert_eq!(fake.fault(), GP);
    fake.cpu.gprs[RBX] = 9;
    assert_eq!([(); 4].map(|()| fake.step()), [Ok(()); 4]);
    assert_eq!((fake.cpu.gprs[RCX], fake.cpu.gprs[RSI]), (9, !0));
    fake.cpu.set(Register::Rip, CODE);
    fake.enter_ring_3();
    assert_eq!(fake.fault(), GP);

    let mut fake = machine(16, &[0x0f, 0x22, 0xd8], &[(RAX, !0)]); // mov cr3, eax
    assert_eq!((fake.step(), fake.cpu.get(Register::Cr3)), (Ok(()), 0xffff_ffff));
}

#[test]
fn lmsw_cannot_leave_protected_mode_and_clts_clears_only_ts() {
    // lmsw ax; clts; smsw cx; lmsw bx
    let code = [0x0f, 0x01, 0xf0, 0x0f, 0x06, 0x0f, 0x01, 0xe1, 0x0f, 0x01, 0xf3];
    let mut fake = machine(16, &code, &[(RAX, 0xffff)]);
    let values = [(); 4].map(|()| fake.step().map(|()| fake.cpu.get(Register::Cr0)));
    assert_eq!((values, fake.cpu.gprs[RCX]), ([0xf, 7, 7, 1].map(Ok), 7));
}

#[test]
fn what_cannot_be_emulated_is_reported_with_its_bytes() {
    let message = |mut fake: Fake| match fake.step() {
        Err(Stop::Unsupported(what)) => what.to_string(),
        other => panic!("{other:?}"),
    };
    assert_eq!(message(machine(64, &[0xdd, 0x03], &[])), "cannot emulate the instruction [dd, 03]");
    let mut fake = machine(32, &[], &[]);
    fake.cpu.set(Register::Rip, DEVICE);
    assert_eq!(message(fake), Unsupported::CodeOutsideRam(DEVICE).to_string());
}

#[test]
fn lengths_include_prefixes() {
    for code in [
        &[0xf4][..],
        &[0x0f, 0xa2],
        &[0x66, 0xef],
        &[0xe6, 0x80],
        &[0x0f, 0x01, 0xd9],
        &[0x2e, 0x66, 0x48, 0x0f, 0x32],
        &[0xf3, 0x0f, 0x09],
        &[0xcd, 0x21],
    ] {
        for rip in [CODE, CODE + PAGE - 1] {
            let mut fake = machine(64, &[], &[]);
            fake.write(rip, code);
            fake.cpu.set(Register::Rip, rip);
            assert_eq!(instruction_length(&mut fake), Ok(code.len() as u8), "{code:x?}");
        }
    }
}

#[test]
fn both_vendors_hypercalls_are_recognised() {
    let length = |code: &[u8]| hypercall_length(&mut machine(32, code, &[]));
    assert_eq!(length(&[0x0f, 0x01, 0xc1]), Some(3));
    assert_eq!(length(&[0x2e, 0x0f, 0x01, 0xd9]), Some(4));
    assert_eq!(length(&[0x0f, 0x0b]), None);
}

#[test]
fn rip_wraps_at_4_gib_outside_64_bit_code() {
    for (bitness, next) in [(32, 1), (64, 0x1_0000_0001)] {
        let mut fake = machine(bitness, &[], &[]);
        fake.cpu.set(Register::Rip, 0xffff_ffff);
        assert_eq!((retire(&mut fake.cpu, 2), fake.rip()), (Ok(()), next));
    }
}

#[test]
fn software_interrupts_are_recognised() {
    let decode = |code: &[u8]| software_interrupt(&mut machine(32, code, &[]));
    assert_eq!(decode(&[0xcc]), Some((3, 1)));
    assert_eq!(decode(&[0x67, 0xce]), Some((4, 2)));
    assert_eq!(decode(&[0xcd, 0x80]), Some((0x80, 2)));
    assert_eq!(decode(&[0x90]), None);
}
