//! A vCPU's registers, in the order in which GDB sends those of an x86-64.

use core::mem::offset_of;

use bulkhead_types::cpu_state::{CpuState, Register, SegmentRegister, gpr::*};
use gdbstub::arch::{self, Arch};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// GDB's order of the first eight general registers.
const LOW_GPRS: [usize; 8] = [RAX, RBX, RCX, RDX, RSI, RDI, RBP, RSP];
const SEGMENTS: [SegmentRegister; 6] = {
    use SegmentRegister::*;
    [Cs, Ss, Ds, Es, Fs, Gs]
};
/// The arithmetic flags, IF and DF. Others could make a state that the CPU refuses to enter.
const WRITABLE_FLAGS: u64 = 0xed5;

pub enum X86_64 {}

impl Arch for X86_64 {
    type Usize = u64;
    type Registers = GdbRegisters;
    type BreakpointKind = usize;
    type RegId = ();

    fn target_description_xml() -> Option<&'static str> {
        Some(r#"<target version="1.0"><architecture>i386:x86-64</architecture></target>"#)
    }
}

/// As they are in a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
pub struct GdbRegisters {
    general: [u64; 16],
    rip: u64,
    rflags: u32,
    selectors: [u32; SEGMENTS.len()],
    /// Eight values of ten bytes and eight control words of four, none of which we show.
    x87: [[u8; 10 + 4]; 8],
    xmm: [u128; 16],
}

fn gpr_index(position: usize) -> usize {
    LOW_GPRS.get(position).copied().unwrap_or(position)
}

impl GdbRegisters {
    pub fn of(cpu: &impl CpuState) -> Self {
        Self {
            general: core::array::from_fn(|position| cpu.gpr(gpr_index(position))),
            rip: cpu.get(Register::Rip),
            rflags: cpu.get(Register::Rflags) as u32,
            selectors: SEGMENTS.map(|register| cpu.segment(register).selector.into()),
            x87: Default::default(),
            xmm: core::array::from_fn(|index| cpu.xmm(index)),
        }
    }

    pub fn selectors(&self) -> [u32; SEGMENTS.len()] {
        self.selectors
    }

    /// Loads all but the selectors.
    pub fn load(&self, cpu: &mut impl CpuState) {
        for (position, (general, xmm)) in self.general.into_iter().zip(self.xmm).enumerate() {
            cpu.set_gpr(gpr_index(position), general);
            cpu.set_xmm(position, xmm);
        }
        let kept = cpu.get(Register::Rflags) & !WRITABLE_FLAGS;
        cpu.set(Register::Rflags, kept | u64::from(self.rflags) & WRITABLE_FLAGS);
        cpu.set(Register::Rip, self.rip);
    }
}

impl arch::Registers for GdbRegisters {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        self.rip
    }

    fn gdb_serialize(&self, mut write: impl FnMut(Option<u8>)) {
        let unknown = offset_of!(Self, x87)..offset_of!(Self, xmm);
        for (offset, &byte) in self.as_bytes().iter().enumerate() {
            write((!unknown.contains(&offset)).then_some(byte));
        }
    }

    fn gdb_deserialize(&mut self, bytes: &[u8]) -> Result<(), ()> {
        (*self, _) = Self::read_from_prefix(bytes).map_err(drop)?;
        Ok(())
    }
}
