//! A copy of a vCPU's registers that can be put back.

use alloc::vec::Vec;
use core::array::from_fn;

use bulkhead_emulator::state::Register::{self, *};
use bulkhead_emulator::state::Segment;
use bulkhead_emulator::state::SegmentRegister::{self, *};

use super::reset::{AFTER_INIT, AFTER_RESET};
use crate::arch::ArchVcpu;

/// Together with the segments, these decide the CPU's mode and how it finds its memory.
const MODE: [Register; 9] = [Efer, Cr0, Cr3, Cr4, Pat, Pdpte(0), Pdpte(1), Pdpte(2), Pdpte(3)];
const SEGMENTS: [SegmentRegister; 10] = [Es, Cs, Ss, Ds, Fs, Gs, Ldtr, Tr, Gdtr, Idtr];

pub struct Context {
    mode: [(Register, u64); MODE.len()],
    segments: [(SegmentRegister, Segment); SEGMENTS.len()],
    /// RIP, the flags, and all that a reset sets.
    others: Vec<(Register, u64)>,
    general: [u64; 16],
    xmm: [u128; 16],
}

impl Context {
    pub fn of(cpu: &dyn ArchVcpu) -> Self {
        let read = |register| (register, cpu.get(register));
        let others = AFTER_INIT.into_iter().chain(AFTER_RESET).map(|(register, _)| register);
        Self {
            mode: MODE.map(read),
            segments: SEGMENTS.map(|register| (register, cpu.segment(register))),
            others: others.chain([Rip, Rflags]).map(read).collect(),
            general: from_fn(|index| cpu.gpr(index)),
            xmm: from_fn(|index| cpu.xmm(index)),
        }
    }

    pub fn apply_mode(&self, cpu: &mut dyn ArchVcpu) {
        self.mode.iter().for_each(|&(register, value)| cpu.set(register, value));
        self.segments.iter().for_each(|&(register, segment)| cpu.set_segment(register, segment));
    }

    pub fn apply(&self, cpu: &mut dyn ArchVcpu) {
        self.apply_mode(cpu);
        self.others.iter().for_each(|&(register, value)| cpu.set(register, value));
        (0..).zip(self.general).for_each(|(index, value)| cpu.set_gpr(index, value));
        (0..).zip(self.xmm).for_each(|(index, value)| cpu.set_xmm(index, value));
    }
}
