//! A vCPU's registers, in the order in which GDB sends those of an x86-64.

use bulkhead_emulator::state::{CpuState, Register, SegmentRegister, gpr::*};
use gdbstub::arch::{self, Arch};

/// GDB's order of the first eight general registers.
const LOW_GPRS: [usize; 8] = [RAX, RBX, RCX, RDX, RSI, RDI, RBP, RSP];
const SEGMENTS: [SegmentRegister; 6] = {
    use SegmentRegister::*;
    [Cs, Ss, Ds, Es, Fs, Gs]
};
/// Eight values of ten bytes and eight control words of four, none of which we show.
const X87_SIZE: usize = 8 * 10 + 8 * 4;
/// The arithmetic flags, IF and DF. Others could make a state that the CPU refuses to enter.
const WRITABLE_FLAGS: u64 = 0xed5;

pub enum X86_64 {}

impl Arch for X86_64 {
    type Usize = u64;
    type Registers = Registers;
    type BreakpointKind = usize;
    type RegId = ();

    fn target_description_xml() -> Option<&'static str> {
        Some(r#"<target version="1.0"><architecture>i386:x86-64</architecture></target>"#)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Registers {
    general: [u64; 16],
    rip: u64,
    rflags: u32,
    pub selectors: [u32; SEGMENTS.len()],
    xmm: [u128; 16],
}

fn gpr_index(position: usize) -> usize {
    LOW_GPRS.get(position).copied().unwrap_or(position)
}

impl Registers {
    pub fn of(cpu: &(impl CpuState + ?Sized)) -> Self {
        Self {
            general: core::array::from_fn(|position| cpu.gpr(gpr_index(position))),
            rip: cpu.get(Register::Rip),
            rflags: cpu.get(Register::Rflags) as u32,
            selectors: SEGMENTS.map(|register| cpu.segment(register).selector.into()),
            xmm: core::array::from_fn(|index| cpu.xmm(index)),
        }
    }

    /// Loads all but the selectors.
    pub fn load(&self, cpu: &mut (impl CpuState + ?Sized)) {
        for position in 0..self.general.len() {
            cpu.set_gpr(gpr_index(position), self.general[position]);
            cpu.set_xmm(position, self.xmm[position]);
        }
        let kept = cpu.get(Register::Rflags) & !WRITABLE_FLAGS;
        cpu.set(Register::Rflags, kept | u64::from(self.rflags) & WRITABLE_FLAGS);
        cpu.set(Register::Rip, self.rip);
    }
}

impl arch::Registers for Registers {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        self.rip
    }

    fn gdb_serialize(&self, write: impl FnMut(Option<u8>)) {
        let wide = self.general.into_iter().chain([self.rip]);
        let narrow = [self.rflags].into_iter().chain(self.selectors);
        (wide.flat_map(u64::to_le_bytes))
            .chain(narrow.flat_map(u32::to_le_bytes))
            .map(Some)
            .chain([None; X87_SIZE])
            .chain(self.xmm.into_iter().flat_map(u128::to_le_bytes).map(Some))
            .for_each(write);
    }

    fn gdb_deserialize(&mut self, mut bytes: &[u8]) -> Result<(), ()> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], ()> {
            let (taken, rest) = bytes.split_first_chunk().ok_or(())?;
            *bytes = rest;
            Ok(*taken)
        }
        for value in self.general.iter_mut().chain([&mut self.rip]) {
            *value = u64::from_le_bytes(take(&mut bytes)?);
        }
        for value in [&mut self.rflags].into_iter().chain(&mut self.selectors) {
            *value = u32::from_le_bytes(take(&mut bytes)?);
        }
        take::<X87_SIZE>(&mut bytes)?;
        for value in &mut self.xmm {
            *value = u128::from_le_bytes(take(&mut bytes)?);
        }
        Ok(())
    }
}
