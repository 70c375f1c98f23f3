//! A copy of a vCPU's registers that can be put back.

use bulkhead_emulator::state::{
    Register, Register::*, Segment, SegmentRegister, SegmentRegister::*,
};

use crate::arch::ArchVcpu;

/// Together with the segments, these decide the CPU's mode and how it finds its memory.
const MODE: [Register; 9] = [Efer, Cr0, Cr3, Cr4, Pat, Pdpte(0), Pdpte(1), Pdpte(2), Pdpte(3)];
const OTHERS: [Register; 20] = [
    Rip,
    Rflags,
    Cr2,
    Xcr0,
    Debug(0),
    Debug(1),
    Debug(2),
    Debug(3),
    Debug(6),
    Debug(7),
    Star,
    Lstar,
    Cstar,
    Sfmask,
    KernelGsBase,
    SysenterCs,
    SysenterEsp,
    SysenterEip,
    TscAux,
    TscOffset,
];
const SEGMENTS: [SegmentRegister; 10] = [Es, Cs, Ss, Ds, Fs, Gs, Ldtr, Tr, Gdtr, Idtr];

struct Data {
    others: [u64; OTHERS.len()],
    general: [u64; 16],
    xmm: [u128; 16],
}

pub struct Context {
    mode: [u64; MODE.len()],
    segments: [Segment; SEGMENTS.len()],
    data: Option<Data>,
}

impl Context {
    pub fn of(cpu: &dyn ArchVcpu) -> Self {
        Self {
            mode: MODE.map(|register| cpu.get(register)),
            segments: SEGMENTS.map(|register| cpu.segment(register)),
            data: Some(Data {
                others: OTHERS.map(|register| cpu.get(register)),
                general: core::array::from_fn(|index| cpu.gpr(index)),
                xmm: core::array::from_fn(|index| cpu.xmm(index)),
            }),
        }
    }

    pub fn mode_only(self) -> Self {
        Self { data: None, ..self }
    }

    pub fn apply(&self, cpu: &mut dyn ArchVcpu) {
        MODE.into_iter().zip(self.mode).for_each(|(register, value)| cpu.set(register, value));
        SEGMENTS
            .into_iter()
            .zip(self.segments)
            .for_each(|(register, segment)| cpu.set_segment(register, segment));
        if let Some(data) = &self.data {
            OTHERS
                .into_iter()
                .zip(data.others)
                .for_each(|(register, value)| cpu.set(register, value));
            data.general
                .into_iter()
                .enumerate()
                .for_each(|(index, value)| cpu.set_gpr(index, value));
            data.xmm.into_iter().enumerate().for_each(|(index, value)| cpu.set_xmm(index, value));
        }
    }
}
