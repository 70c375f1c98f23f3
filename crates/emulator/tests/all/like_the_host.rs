//! Random instructions must leave the same registers, flags and memory as on the host's own CPU.
//!
//! The host runs 64-bit code only, so 16 and 32-bit instructions are compared with the 64-bit
//! encoding that means the same.

use std::cell::RefCell;

use bulkhead_emulator::{
    Stop, emulate, emulate_mmio,
    state::{CpuState, Exception, Register, SegmentRegister, SegmentRights, gpr},
};
use iced_x86::{Decoder, Instruction, Mnemonic, OpKind, Register as Name, RflagsBits};
use proptest::{
    array::{uniform2, uniform16},
    prelude::*,
    sample::select,
    test_runner::{RngSeed, TestCaseResult, TestRunner},
};
use x86_64::registers::{control::Cr0Flags, rflags::RFlags};

use crate::{
    fake::{CODE, DATA, DEVICE, Fake, OPEN, PAGE},
    host_cpu::{Arena, Registers},
};

/// Operands lie this close to the seam between the two data pages.
const REACH: u64 = 80;

const FLAGS: [(u32, RFlags); 7] = [
    (RflagsBits::CF, RFlags::CARRY_FLAG),
    (RflagsBits::PF, RFlags::PARITY_FLAG),
    (RflagsBits::AF, RFlags::AUXILIARY_CARRY_FLAG),
    (RflagsBits::ZF, RFlags::ZERO_FLAG),
    (RflagsBits::SF, RFlags::SIGN_FLAG),
    (RflagsBits::OF, RFlags::OVERFLOW_FLAG),
    (RflagsBits::DF, RFlags::DIRECTION_FLAG),
];

/// An opcode with the prefix that it needs.
type Opcode = (Option<u8>, Vec<u8>);

fn one_byte(opcodes: impl IntoIterator<Item = u8>) -> Vec<Opcode> {
    opcodes.into_iter().map(|byte| (None, vec![byte])).collect()
}

fn two_byte(prefix: Option<u8>, opcodes: impl IntoIterator<Item = u8>) -> Vec<Opcode> {
    let opcode = |byte| (prefix, vec![0x0f, byte]);
    opcodes.into_iter().map(opcode).collect()
}

#[derive(Clone, Debug)]
struct Case {
    bitness: u32,
    opcode: Opcode,
    /// The operand size is 16 bits, unless REX says otherwise.
    narrow: bool,
    rex: Option<u8>,
    /// ModRM, SIB, a displacement and an immediate, as far as the opcode takes them.
    tail: [u8; 10],
    registers: Registers,
    memory: [u64; 2],
    /// Of the operands from the seam.
    distances: [i64; 2],
    /// Whether each data page is a device's.
    devices: [bool; 2],
    slow: bool,
}

/// Mostly the values at which flags change.
fn value() -> impl Strategy<Value = u64> {
    let edge = (select(&[0, 7, 8, 15, 16, 31, 32, 63][..]), -1..=1i64, any::<bool>());
    let edge = edge.prop_map(|(bit, near, invert)| {
        (1u64 << bit).wrapping_add_signed(near) ^ if invert { u64::MAX } else { 0 }
    });
    prop_oneof![any::<u64>(), edge, 0..3u64]
}

fn case(opcodes: Vec<Opcode>) -> impl Strategy<Value = Case> {
    let registers = (any::<[u128; 16]>(), uniform16(value()), any::<u64>());
    let distance = prop_oneof![-20..8i64, Just(0), Just(-16)];
    let encoding =
        (select(&[16, 32, 64, 64][..]), select(opcodes), any::<(bool, Option<u8>, [u8; 10])>());
    let operands = (uniform2(value()), uniform2(distance), any::<([bool; 2], bool)>());
    (encoding, registers, operands).prop_map(|(encoding, (xmms, gprs, flags), operands)| {
        let (bitness, opcode, (narrow, rex, tail)) = encoding;
        let (memory, distances, (devices, slow)) = operands;
        let status = FLAGS.iter().fold(0, |all, (_, flag)| all | flag.bits());
        let width = if bitness == 64 { 64 } else { 32 };
        Case {
            bitness,
            opcode,
            narrow,
            rex: rex.map(|bits| 0x40 | bits & 0xf).filter(|_| bitness == 64),
            tail,
            registers: Registers {
                xmms,
                gprs: gprs.map(|value| value << (64 - width) >> (64 - width)),
                flags: flags & status | RFlags::INTERRUPT_FLAG.bits() | 2,
            },
            memory,
            distances,
            devices,
            slow,
        }
    })
}

impl Case {
    /// The instruction for code of this `bitness`, followed by spare bytes.
    fn encode(&self, bitness: u32) -> Vec<u8> {
        let (prefix, opcode) = &self.opcode;
        // In an SSE opcode the prefix selects the instruction, in code of any size.
        let sse = opcode[0] == 0x0f
            && matches!(opcode[1..], [0x10..=0x2b | 0x6e..=0x7f | 0xc3 | 0xd6..=0xf0] | [0x38, 0x2a]);
        let mut bytes = Vec::new();
        bytes.extend((!sse && self.narrow != (bitness == 16)).then_some(0x66));
        bytes.extend((self.bitness != 64 && bitness != 32).then_some(0x67));
        bytes.extend(prefix.iter().chain(&self.rex).chain(opcode));
        bytes.extend(self.tail);
        bytes
    }

    /// Points the operands into the arena. Gives the first one's address, or `None` for an encoding
    /// that the host cannot run safely or whose result is undefined.
    fn aim(&mut self, arena: &Arena) -> Option<u64> {
        let [first, second] = self.distances.map(|by| arena.seam().wrapping_add_signed(by));
        let instruction = self.decode(self.bitness, arena);
        let (base, index) = (instruction.memory_base(), instruction.memory_index());
        let named = [0, 1, 2].map(|operand| instruction.op_register(operand));
        let uses = |name: Name| named.iter().any(|it| it.full_register() == name.full_register());
        // These share their opcodes with instructions under test.
        let stranger = {
            use Mnemonic::*;
            matches!(instruction.mnemonic(), INVALID | Call | Jmp | Push | Arpl)
                || (self.opcode.1 == [0x0f, 0xc7]
                    && !matches!(instruction.mnemonic(), Cmpxchg8b | Cmpxchg16b))
        };
        if stranger || uses(Name::RSP) || base.full_register() == Name::RSP {
            return None;
        }
        let gprs = &mut self.registers.gprs;
        if instruction.is_string_instruction() {
            (gprs[gpr::RSI], gprs[gpr::RDI]) = (first, second);
            gprs[gpr::RCX] %= 8;
            return Some(first);
        }
        instruction.op_kinds().find(|&kind| kind == OpKind::Memory)?;
        match instruction.mnemonic() {
            Mnemonic::Bt | Mnemonic::Bts | Mnemonic::Btr | Mnemonic::Btc if named[1].is_gpr() => {
                let number = &mut gprs[named[1].number()];
                *number = ((*number % 512) as i64 - 256) as u64;
                if uses(base) {
                    return None;
                }
            }
            Mnemonic::Shld | Mnemonic::Shrd if named[1].size() == 2 => {
                let is_defined = instruction.op2_kind() == OpKind::Immediate8
                    && instruction.immediate8() % 32 < 16;
                if !is_defined {
                    return None;
                }
            }
            Mnemonic::Cmpxchg | Mnemonic::Cmpxchg8b | Mnemonic::Cmpxchg16b if self.slow => {
                let halves = instruction.mnemonic() == Mnemonic::Cmpxchg8b;
                gprs[gpr::RAX] = self.memory[0];
                gprs[gpr::RDX] = if halves { self.memory[0] >> 32 } else { self.memory[1] };
            }
            _ => {}
        }
        let value = |name: Name, _, _| {
            Some(if name.is_gpr() { gprs[name.full_register().number()] } else { 0 })
        };
        let operand = instruction.op_kinds().position(|kind| kind == OpKind::Memory)?;
        let miss = first.wrapping_sub(instruction.virtual_address(operand as u32, 0, value)?);
        if base.is_gpr() && base != index {
            let base = &mut gprs[base.number()];
            *base = base.wrapping_add(miss);
        } else if matches!(self.opcode.1[..], [0xa0..=0xa3]) {
            self.tail[..8].copy_from_slice(&first.to_le_bytes());
        } else if base.is_ip() || (base == Name::None && self.tail[0] & 7 == 4) {
            let at = if base.is_ip() { 1 } else { 2 };
            let old = i32::from_le_bytes(self.tail[at..at + 4].try_into().unwrap());
            let new = i32::try_from((miss as i64).checked_add(old.into())?).ok()?;
            self.tail[at..at + 4].copy_from_slice(&new.to_le_bytes());
        } else {
            return None;
        }
        Some(first)
    }

    fn decode(&self, bitness: u32, arena: &Arena) -> Instruction {
        Decoder::with_ip(bitness, &self.encode(bitness), arena.code(), 0).decode()
    }

    fn guest(&self, arena: &Arena) -> Fake {
        let mut fake = Fake::new(self.bitness.max(32), &self.encode(self.bitness));
        if self.bitness == 16 {
            let code = fake.segment(SegmentRegister::Cs);
            code.rights -= SegmentRights::DEFAULT_32;
        }
        if fake.cpu.get(Register::Cr0) & Cr0Flags::PAGING.bits() == 0 {
            fake.start_paging();
        }
        fake.map(arena.code(), CODE | OPEN);
        for page in [arena.seam() - PAGE, arena.seam()] {
            fake.map(page, self.physical(arena, page) | OPEN);
        }
        (fake.cpu.gprs, fake.cpu.xmms) = (self.registers.gprs, self.registers.xmms);
        fake.cpu.set(Register::Rip, arena.code());
        fake.cpu.set(Register::Rflags, self.registers.flags);
        fake.slow = self.slow;
        fake
    }

    /// The two pages are not neighbours in physical memory.
    fn physical(&self, arena: &Arena, linear: u64) -> u64 {
        let page = usize::from(linear >= arena.seam());
        (if self.devices[page] { DEVICE } else { DATA }) + 2 * PAGE * page as u64 + linear % PAGE
    }
}

/// The flags that this instruction leaves undefined.
fn undefined_flags(instruction: &Instruction) -> u64 {
    let mut undefined = instruction.rflags_undefined();
    // A narrow shift by its whole size or more leaves the carry undefined.
    let shifts = matches!(instruction.mnemonic(), Mnemonic::Shl | Mnemonic::Sal | Mnemonic::Shr);
    if shifts && instruction.memory_size().size() <= 2 {
        let small = instruction.op1_kind() == OpKind::Immediate8 && instruction.immediate8() < 8;
        undefined |= if small { 0 } else { RflagsBits::CF };
    }
    let flags = FLAGS.iter().filter(|(bit, _)| undefined & bit != 0);
    flags.fold(0, |all, (_, flag)| all | flag.bits())
}

fn compare(mut case: Case, arena: &mut Arena) -> TestCaseResult {
    let Some(operand) = case.aim(arena) else {
        return Err(TestCaseError::reject("not an instruction to compare"));
    };
    let instruction = case.decode(case.bitness, arena);
    let mut fake = case.guest(arena);
    let start = arena.seam() - REACH;
    let addresses: Vec<_> = (start..start + 2 * REACH).map(|at| case.physical(arena, at)).collect();
    for (linear, &physical) in (start..).zip(&addresses) {
        let index = linear.wrapping_sub(operand) as usize % 16;
        let noise = linear.wrapping_sub(operand) / 16;
        let byte = case.memory[index / 8].to_le_bytes()[index % 8] ^ noise as u8;
        arena.at(linear, 1)[0] = byte;
        fake.write(physical, &[byte]);
    }

    // The exit names the operand's first byte in a device.
    let exit = [operand, operand.max(arena.seam())].map(|linear| case.physical(arena, linear));
    let size = instruction.memory_size().size() as u64;
    let exit =
        exit[..1 + usize::from(operand + size > arena.seam())].iter().find(|&&at| at >= DEVICE);
    let writes = instruction.op0_kind() == OpKind::Memory;
    let atomic = instruction.has_lock_prefix() || instruction.mnemonic() == Mnemonic::Xchg;
    prop_assume!(!atomic || case.devices == [true; 2]);
    while fake.rip() == arena.code() {
        let ram = |fake: &Fake| -> Vec<u8> {
            let in_ram = addresses.iter().filter(|&&at| at < DEVICE);
            in_ram.map(|&at| fake.value(at, 1) as u8).collect()
        };
        let before = (fake.cpu.clone(), ram(&fake));
        let outcome = fake.attempt(|fake| match exit {
            Some(&address) => emulate_mmio(fake, address, writes),
            None => emulate(fake),
        });
        match outcome {
            Ok(()) => {}
            Err(Stop::Pending) => prop_assert_eq!(before, (fake.cpu.clone(), ram(&fake))),
            // The host would fault too; `instructions` checks when these are given.
            Err(Stop::Exception(Exception::DIVIDE_ERROR)) => prop_assume!(false),
            Err(Stop::Exception(Exception::GENERAL_PROTECTION))
                if size == 16 && operand % 16 != 0 =>
            {
                prop_assume!(false);
            }
            Err(stop) => prop_assert!(false, "{:?}: {stop:?}", instruction.code()),
        }
    }

    let mut host = case.registers.clone();
    let code = &case.encode(64)[..case.decode(64, arena).len()];
    // SAFETY: `aim` kept the operands in the data pages and away from RSP, none of the opcodes
    // branches, and the instruction did not fault in the emulator.
    unsafe { arena.run(code, &mut host) };
    let undefined = undefined_flags(&instruction);
    host.flags |= undefined;
    let guest = Registers {
        xmms: fake.cpu.xmms,
        gprs: fake.cpu.gprs,
        flags: fake.cpu.get(Register::Rflags) | undefined,
    };
    prop_assert_eq!(guest, host, "{:?}", instruction.code());
    prop_assert_eq!(fake.rip(), instruction.next_ip());
    let memory: Vec<_> = addresses.iter().map(|&at| fake.value(at, 1) as u8).collect();
    prop_assert_eq!(&memory[..], arena.at(start, memory.len()), "{:?}", instruction.code());
    Ok(())
}

/// `PROPTEST_CASES` sets the number of cases for every eight opcodes.
fn check(opcodes: &[Vec<Opcode>]) {
    let opcodes = opcodes.concat();
    let defaults = ProptestConfig::default();
    let config = ProptestConfig {
        cases: defaults.cases / 8 * opcodes.len() as u32,
        max_global_rejects: u32::MAX,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..defaults
    };
    let arena = RefCell::new(Arena::new());
    let test = |case| compare(case, &mut arena.borrow_mut());
    if let Err(failure) = TestRunner::new(config).run(&case(opcodes), test) {
        panic!("{failure}");
    }
}

#[test]
fn plain_moves_match_the_host() {
    let moves = [
        one_byte((0x88..=0x8b).chain(0xa0..=0xa3).chain([0xc6, 0xc7])),
        two_byte(None, [0xb6, 0xb7]),
    ];
    check(&[moves.concat(), moves.concat()]);
}

#[test]
fn other_moves_match_the_host() {
    let swaps = [0xf0, 0xf1].map(|byte| (None, vec![0x0f, 0x38, byte]));
    check(&[
        two_byte(None, [0xbe, 0xbf, 0xc3]),
        two_byte(None, (0x40..=0x4f).chain(0x90..=0x9f)),
        one_byte([0x63]),
        swaps.into(),
    ]);
}

#[test]
fn arithmetic_and_logic_match_the_host() {
    check(&[
        one_byte((0x00..0x40).filter(|byte| byte % 8 < 4)),
        one_byte([0x80, 0x81, 0x83, 0x84, 0x85, 0x69, 0x6b, 0xfe, 0xff]),
        one_byte([0xf6, 0xf7].repeat(6)),
        two_byte(None, [0xaf]),
    ]);
}

#[test]
fn shifts_and_bit_operations_match_the_host() {
    check(&[
        one_byte([0xc0, 0xc1, 0xd0, 0xd1, 0xd2, 0xd3].repeat(3)),
        two_byte(None, [0xa4, 0xa5, 0xac, 0xad, 0xa3, 0xab, 0xb3, 0xbb, 0xba, 0xbc, 0xbd]),
        two_byte(Some(0xf3), [0xb8, 0xbc, 0xbd]),
    ]);
}

#[test]
fn exchanges_match_the_host() {
    let exchanges = [0xb0, 0xb1, 0xc0, 0xc1, 0xc7, 0xc7];
    check(&[one_byte([0x86, 0x87]), two_byte(None, exchanges), two_byte(Some(0xf0), exchanges)]);
}

#[test]
fn string_instructions_match_the_host() {
    let with = |prefix| (0xa4..=0xa7).chain(0xaa..=0xaf).map(|byte| (prefix, vec![byte])).collect();
    check(&[with(None), with(Some(0xf2)), with(Some(0xf3))]);
}

#[test]
fn sse_moves_match_the_host() {
    let packed = [0x10, 0x11, 0x12, 0x13, 0x16, 0x17, 0x28, 0x29, 0x2b];
    check(&[
        two_byte(None, packed),
        two_byte(Some(0x66), packed.into_iter().chain([0x6e, 0x6f, 0x7e, 0x7f, 0xd6, 0xe7])),
        two_byte(Some(0xf2), [0x10, 0x11, 0xf0]),
        two_byte(Some(0xf3), [0x10, 0x11, 0x6f, 0x7e, 0x7f]),
        vec![(Some(0x66), vec![0x0f, 0x38, 0x2a])],
    ]);
}
