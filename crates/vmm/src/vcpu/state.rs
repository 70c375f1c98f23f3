//! A copy of a vCPU's registers: for resets, the secure world, the debugger and crash reports.
//!
//! Of the FPU's state it has only the XMM registers.

use core::array::from_fn;

use bitflags::bitflags;
use bulkhead_abi::VcpuRegs;
use bulkhead_hal::{DR6_INITIAL, DR7_INITIAL};
use bulkhead_types::cpu_state::{CpuState, Register, Segment, SegmentRegister, SegmentRights};
use x86_64::registers::control::Cr0Flags;

bitflags! {
    /// The parts of a [`VcpuState`] that can be loaded on their own.
    #[derive(Clone, Copy)]
    pub struct StateParts: u8 {
        /// The general registers, RIP and RFLAGS.
        const GENERAL = 1 << 0;
        const XMM = 1 << 1;
        /// The control registers and segments that decide the CPU's mode and its page tables.
        const MODE = 1 << 2;
        const PAT = 1 << 3;
        /// The debug registers, and CR2.
        const DEBUG = 1 << 4;
        /// XCR0 and the MSRs.
        const MSRS = 1 << 5;
    }
}

/// Every register, with its part and its value after a reset (SDM volume 3, table 10-1). Those of
/// a [`VcpuRegs`] get their values from there.
const REGISTERS: [(Register, StateParts, u64); 29] = [
    (Register::Efer, StateParts::MODE, 0),
    (Register::Cr0, StateParts::MODE, 0),
    (Register::Cr3, StateParts::MODE, 0),
    (Register::Cr4, StateParts::MODE, 0),
    (Register::Pdpte(0), StateParts::MODE, 0),
    (Register::Pdpte(1), StateParts::MODE, 0),
    (Register::Pdpte(2), StateParts::MODE, 0),
    (Register::Pdpte(3), StateParts::MODE, 0),
    (Register::Pat, StateParts::PAT, 0x0007_0406_0007_0406),
    (Register::Cr2, StateParts::DEBUG, 0),
    (Register::Debug(0), StateParts::DEBUG, 0),
    (Register::Debug(1), StateParts::DEBUG, 0),
    (Register::Debug(2), StateParts::DEBUG, 0),
    (Register::Debug(3), StateParts::DEBUG, 0),
    (Register::Debug(6), StateParts::DEBUG, DR6_INITIAL),
    (Register::Debug(7), StateParts::DEBUG, DR7_INITIAL),
    (Register::Xcr0, StateParts::MSRS, 1),
    (Register::Star, StateParts::MSRS, 0),
    (Register::Lstar, StateParts::MSRS, 0),
    (Register::Cstar, StateParts::MSRS, 0),
    (Register::Sfmask, StateParts::MSRS, 0),
    (Register::KernelGsBase, StateParts::MSRS, 0),
    (Register::SysenterCs, StateParts::MSRS, 0),
    (Register::SysenterEsp, StateParts::MSRS, 0),
    (Register::SysenterEip, StateParts::MSRS, 0),
    (Register::TscAux, StateParts::MSRS, 0),
    (Register::TscOffset, StateParts::MSRS, 0),
    (Register::Rip, StateParts::GENERAL, 0),
    (Register::Rflags, StateParts::GENERAL, 0),
];

/// In the order of their numbers.
const SEGMENTS: [SegmentRegister; 10] = {
    use SegmentRegister::*;
    [Es, Cs, Ss, Ds, Fs, Gs, Ldtr, Tr, Gdtr, Idtr]
};

/// Bit 1 of RFLAGS is always set.
const RFLAGS_FIXED: u64 = 1 << 1;
const ARITHMETIC_FLAGS: u64 = 0x8d5;

// Segments' access rights.
const REAL_MODE_DATA: u32 = 0x93;
const FLAT_DATA: u32 = 0xc093;
const LDT: u32 = 0x82;
const BUSY_TSS: u32 = 0x8b;

#[derive(Clone)]
pub struct VcpuState {
    general: [u64; 16],
    xmm: [u128; 16],
    registers: [u64; REGISTERS.len()],
    segments: [Segment; SEGMENTS.len()],
}

impl VcpuState {
    pub(super) fn of(cpu: &dyn CpuState) -> Self {
        Self {
            general: from_fn(|index| cpu.gpr(index)),
            xmm: from_fn(|index| cpu.xmm(index)),
            registers: REGISTERS.map(|(register, ..)| cpu.get(register)),
            segments: SEGMENTS.map(|register| cpu.segment(register)),
        }
    }

    /// What a loader or a hypercall has asked for, and for the rest what a reset leaves.
    pub(super) fn starting_with(regs: &VcpuRegs) -> Self {
        use SegmentRegister::*;
        let mut state = Self {
            general: regs.general,
            xmm: [0; 16],
            registers: REGISTERS.map(|(.., value)| value),
            segments: Default::default(),
        };
        state.set(Register::Rip, regs.rip);
        state.set(Register::Rflags, regs.rflags & !ARITHMETIC_FLAGS | RFLAGS_FIXED);
        state.set(Register::Efer, regs.efer);
        state.set(Register::Cr0, regs.cr0 | Cr0Flags::EXTENSION_TYPE.bits());
        state.set(Register::Cr3, regs.cr3);
        state.set(Register::Cr4, regs.cr4);

        let is_protected = regs.cr0 & Cr0Flags::PROTECTED_MODE_ENABLE.bits() != 0;
        let (limit, data) =
            if is_protected { (u32::MAX, FLAT_DATA) } else { (0xffff, REAL_MODE_DATA) };
        let segments = [
            (Cs, regs.cs, regs.cs_base, regs.cs_limit, regs.cs_access_rights),
            (Ss, regs.ss, 0, limit, data),
            (Ds, regs.ds, 0, limit, data),
            (Es, regs.es, 0, limit, data),
            (Fs, regs.fs, 0, limit, data),
            (Gs, regs.gs, 0, limit, data),
            (Ldtr, regs.ldtr, 0, 0xffff, LDT),
            (Tr, regs.tr, 0, 0xffff, BUSY_TSS),
            (Gdtr, 0, regs.gdt.base.get(), regs.gdt.limit.into(), 0),
            (Idtr, 0, regs.idt.base.get(), regs.idt.limit.into(), 0),
        ];
        for (register, selector, base, limit, rights) in segments {
            let rights = SegmentRights::from_bits_truncate(rights);
            state.set_segment(register, Segment { selector, base, limit, rights });
        }
        state
    }

    pub(super) fn load_into(&self, cpu: &mut dyn CpuState, parts: StateParts) {
        for ((register, part, _), value) in REGISTERS.into_iter().zip(self.registers) {
            if parts.contains(part) {
                cpu.set(register, value);
            }
        }
        if parts.contains(StateParts::MODE) {
            SEGMENTS
                .into_iter()
                .for_each(|register| cpu.set_segment(register, self.segment(register)));
        }
        if parts.contains(StateParts::GENERAL) {
            (0..).zip(self.general).for_each(|(index, value)| cpu.set_gpr(index, value));
        }
        if parts.contains(StateParts::XMM) {
            (0..).zip(self.xmm).for_each(|(index, value)| cpu.set_xmm(index, value));
        }
    }
}

fn position(register: Register) -> usize {
    let found = REGISTERS.iter().position(|&(listed, ..)| listed == register);
    found.expect("the list has every register")
}

impl CpuState for VcpuState {
    fn gpr(&self, index: usize) -> u64 {
        self.general[index]
    }

    fn set_gpr(&mut self, index: usize, value: u64) {
        self.general[index] = value;
    }

    fn get(&self, register: Register) -> u64 {
        self.registers[position(register)]
    }

    fn set(&mut self, register: Register, value: u64) {
        self.registers[position(register)] = value;
    }

    fn segment(&self, register: SegmentRegister) -> Segment {
        self.segments[register as usize]
    }

    fn set_segment(&mut self, register: SegmentRegister, segment: Segment) {
        self.segments[register as usize] = segment;
    }

    fn privilege(&self) -> u8 {
        self.segment(SegmentRegister::Ss).rights.privilege()
    }

    fn xmm(&self, index: usize) -> u128 {
        self.xmm[index]
    }

    fn set_xmm(&mut self, index: usize, value: u128) {
        self.xmm[index] = value;
    }
}
