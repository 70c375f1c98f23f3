//! Reading and decoding the instruction at RIP.

use core::sync::atomic::Ordering::Acquire;

use iced_x86::{Decoder, DecoderError, DecoderOptions, Instruction, Mnemonic};

use crate::{
    Machine, Paging, Stop, Unsupported,
    context::{EmulationContext, bitness, wrap},
    machine::MAX_LENGTH,
    paging::Access,
    ram::{WORD, page_offset, page_room, read_page, word},
    state::{CpuState, Exception, Register, SegmentRegister},
};

const VMCALL: [u8; 3] = [0x0f, 0x01, 0xc1];

/// Builds the decoder's tables on the heap, so that no guest's exit has to.
pub fn warm_up() {
    let _ = Decoder::new(64, &[], DecoderOptions::NONE);
}

/// The linear address of the next instruction.
pub fn code_address(cpu: &(impl CpuState + ?Sized)) -> u64 {
    let bitness = bitness(cpu, Paging::of(cpu).is_long_mode());
    linear_rip(cpu, cpu.get(Register::Rip), bitness)
}

/// The length of the instruction that exited, for a CPU that does not report it.
pub fn instruction_length(machine: &mut impl Machine) -> Result<u8, Stop> {
    if let Some(code) = InsnBytes::at_rip(machine) {
        // The usual forms of the instructions that exit.
        let length = match *code.bytes() {
            [0xec..=0xef | 0xf4, ..] => 1,
            [0x0f, 0x30 | 0x32 | 0xa2, ..] | [0x66, 0xed | 0xef, ..] | [0xe4..=0xe7, ..] => 2,
            [0x0f, 0x01, 0xc1 | 0xd1 | 0xd9, ..] => 3,
            _ => u8::MAX,
        };
        if code.holds(length.into()) {
            return Ok(length);
        }
    }
    Ok(EmulationContext::new(machine).fetch()?.instruction.len() as u8)
}

/// The length of the instruction at RIP, if that is `vmcall` or `vmmcall`.
pub fn hypercall_length(machine: &mut impl Machine) -> Option<u8> {
    if InsnBytes::at_rip(machine)
        .is_some_and(|code| code.bytes().starts_with(&VMCALL) && code.holds(VMCALL.len()))
    {
        return Some(VMCALL.len() as u8);
    }
    let instruction = EmulationContext::new(machine).fetch().ok()?.instruction;
    matches!(instruction.mnemonic(), Mnemonic::Vmcall | Mnemonic::Vmmcall)
        .then_some(instruction.len() as u8)
}

/// The vector and length of the instruction at RIP, if that is INT n, INT3 or INTO.
pub fn software_interrupt(machine: &mut impl Machine) -> Option<(u8, u8)> {
    let instruction = EmulationContext::new(machine).fetch().ok()?.instruction;
    let vector = match instruction.mnemonic() {
        Mnemonic::Int => instruction.immediate8(),
        Mnemonic::Int3 => 3,
        Mnemonic::Into => 4,
        _ => return None,
    };
    Some((vector, instruction.len() as u8))
}

/// The bytes at RIP, as far as their page goes, for an instruction that has just exited.
///
/// The CPU has fetched it, so its rights have been checked and its page has been marked.
pub(crate) struct InsnBytes {
    pub rip: u64,
    pub bitness: u32,
    words: [[u8; WORD]; 3],
    start: usize,
    room: usize,
}

impl InsnBytes {
    #[inline(always)]
    pub fn at_rip(machine: &impl Machine) -> Option<Self> {
        let cpu = machine.cpu();
        let (paging, rip) = (Paging::of(cpu), cpu.get(Register::Rip));
        let bitness = bitness(cpu, paging.is_long_mode());
        let fetched = cpu.fetched_instruction();
        if !fetched.is_empty() {
            let mut words = [[0; WORD]; 3];
            words.as_flattened_mut()[..fetched.len()].copy_from_slice(fetched);
            return Some(Self { rip, bitness, words, start: 0, room: fetched.len() });
        }
        let address = paging.follow(machine, linear_rip(cpu, rip, bitness))?;
        let page = machine.page(address)?;
        let load = |index: usize| word(page, address + (index * WORD) as u64).load(Acquire);
        Some(Self {
            rip,
            bitness,
            words: core::array::from_fn(|index| load(index).to_le_bytes()),
            start: address as usize % WORD,
            room: page_room(address),
        })
    }

    /// Bytes beyond the page are garbage, so check the length with [`Self::holds`].
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.words.as_flattened()[self.start..][..MAX_LENGTH]
    }

    #[inline]
    pub fn holds(&self, length: usize) -> bool {
        length <= self.room && length <= MAX_LENGTH
    }
}

#[inline]
fn linear_rip(cpu: &(impl CpuState + ?Sized), rip: u64, bitness: u32) -> u64 {
    match bitness {
        64 => rip,
        _ => wrap(rip.wrapping_add(cpu.segment(SegmentRegister::Cs).base), bitness),
    }
}

pub(crate) struct Fetched {
    pub instruction: Instruction,
    /// What to report if it cannot be emulated.
    pub unsupported: Unsupported,
}

impl<M: Machine> EmulationContext<'_, M> {
    /// Fetches with every check. The next page is touched only if the instruction reaches it.
    pub fn fetch(&mut self) -> Result<Fetched, Stop> {
        let rip = self.cpu().get(Register::Rip);
        let mut bytes = [0; MAX_LENGTH];
        let mut known = 0;
        while known < MAX_LENGTH {
            let offset = rip.wrapping_add(known as u64);
            let linear = self.linear(SegmentRegister::Cs, offset, 1, Access::Fetch)?;
            let address =
                self.paging.translate(self.machine, linear, Access::Fetch, self.actor())?;
            let page = self.machine.page(address);
            let page = page.ok_or(Unsupported::CodeOutsideRam(address))?;
            let end = MAX_LENGTH.min(known + page_room(address));
            read_page(page, page_offset(address), &mut bytes[known..end]);
            known = end;

            let mut decoder =
                Decoder::with_ip(self.bitness, &bytes[..known], rip, DecoderOptions::NONE);
            let instruction = decoder.decode();
            let report = |length: usize| Unsupported::Instruction { bytes, length: length as u8 };
            match decoder.last_error() {
                DecoderError::None => {
                    self.linear(SegmentRegister::Cs, rip, instruction.len(), Access::Fetch)?;
                    return Ok(Fetched { instruction, unsupported: report(instruction.len()) });
                }
                DecoderError::NoMoreBytes => {}
                _ => return Err(report(known).into()),
            }
        }
        Err(Exception::GENERAL_PROTECTION.into())
    }
}
