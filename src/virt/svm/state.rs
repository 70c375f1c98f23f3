//! The guest's registers, with the bits that SVM forces hidden.

use bulkhead_hal::BoundVcpu;
use bulkhead_types::cpu_state::{CpuState, Register, Segment, SegmentRegister, SegmentRights, gpr};
use x86_64::registers::{
    control::{Cr0Flags, Cr4Flags},
    model_specific::EferFlags,
};

use super::{
    Vcpu,
    vmcb::{SavedSegment, code},
};
use crate::virt::quirks::Quirks;

const EFER_FORCED: u64 = EferFlags::SECURE_VIRTUAL_MACHINE_ENABLE.bits();
/// LME stays out of the VMCB until paging starts, on every CPU. QEMU cannot turn the host's paging
/// back on after a #VMEXIT with LME set and PAE clear. No guest can tell: by the APM (volume 2,
/// section 14.6.1) LME has no effect while CR0.PG is clear, and both setting PG and reading EFER exit.
const EFER_DEFERRED: u64 = EferFlags::LONG_MODE_ENABLE.bits();
/// With these a guest's accesses would bypass the caches, and each locked one would lock the bus
/// for every CPU. The guest reads them back, but they never reach the VMCB.
const CR0_WITHHELD: u64 = Cr0Flags::CACHE_DISABLE.union(Cr0Flags::NOT_WRITE_THROUGH).bits();
/// Without MCE, a machine check in the guest would shut the whole machine down.
const CR4_FORCED: u64 = Cr4Flags::MACHINE_CHECK_EXCEPTION.bits();

/// Borrows the field that holds a register, with `&` or `&mut`, unless it stays in the CPU.
macro_rules! field {
    ($register:expr, $($vmcb:tt)+) => {
        match $register {
            Register::Rip => Some($($vmcb)+.rip),
            Register::Rflags => Some($($vmcb)+.rflags),
            Register::Cr0 => Some($($vmcb)+.cr0),
            Register::Cr2 => Some($($vmcb)+.cr2),
            Register::Cr3 => Some($($vmcb)+.cr3),
            Register::Cr4 => Some($($vmcb)+.cr4),
            Register::Efer => Some($($vmcb)+.efer),
            Register::Debug(6) => Some($($vmcb)+.dr6),
            Register::Debug(7) => Some($($vmcb)+.dr7),
            Register::Pat => Some($($vmcb)+.pat),
            Register::Star => Some($($vmcb)+.star),
            Register::Lstar => Some($($vmcb)+.lstar),
            Register::Cstar => Some($($vmcb)+.cstar),
            Register::Sfmask => Some($($vmcb)+.sfmask),
            Register::KernelGsBase => Some($($vmcb)+.kernel_gs_base),
            Register::SysenterCs => Some($($vmcb)+.sysenter_cs),
            Register::SysenterEsp => Some($($vmcb)+.sysenter_esp),
            Register::SysenterEip => Some($($vmcb)+.sysenter_eip),
            Register::TscOffset => Some($($vmcb)+.tsc_offset),
            _ => None,
        }
    };
}

#[inline(always)]
fn segment_index(register: SegmentRegister) -> usize {
    match register {
        SegmentRegister::Gdtr => 6,
        SegmentRegister::Ldtr => 7,
        SegmentRegister::Idtr => 8,
        SegmentRegister::Tr => 9,
        ordinary => ordinary as usize,
    }
}

impl Vcpu {
    /// A control register exits for as long as the VMCB's value is not the guest's.
    fn intercept_control_registers(&mut self) {
        let (cr0_differs, cr4_differs) = (self.cr0_shadow != 0, self.cr4_shadow != CR4_FORCED);
        // The selective intercept compares with the VMCB, so it would miss the clearing of CD.
        self.vmcb.intercept(code::WRITE_CR0, cr0_differs);
        let stands_for_cr4 = cr4_differs && self.quirks.contains(Quirks::CR_READS_AS_CR0);
        self.vmcb.intercept(code::READ_CR0, cr0_differs || stands_for_cr4);
        self.vmcb.intercept(code::READ_CR4, cr4_differs);
    }
}

impl CpuState for Vcpu {
    #[inline(always)]
    fn gpr(&self, index: usize) -> u64 {
        match index {
            gpr::RAX => self.vmcb.rax,
            gpr::RSP => self.vmcb.rsp,
            _ => self.registers[index % 16],
        }
    }

    #[inline(always)]
    fn set_gpr(&mut self, index: usize, value: u64) {
        match index {
            gpr::RAX => self.vmcb.rax = value,
            gpr::RSP => self.vmcb.rsp = value,
            _ => self.registers[index % 16] = value,
        }
    }

    #[inline(always)]
    fn get(&self, register: Register) -> u64 {
        if let (Register::Debug(number), Some(loan)) = (register, &self.debugger) {
            return loan.get(number);
        }
        match (register, field!(register, &self.vmcb)) {
            (Register::Efer, Some(efer)) => efer & !EFER_FORCED | self.efer_shadow,
            (Register::Cr0, Some(cr0)) => cr0 | self.cr0_shadow,
            (Register::Cr4, Some(cr4)) => cr4 & !CR4_FORCED | self.cr4_shadow,
            (_, Some(&value)) => value,
            (_, None) => self.resident.get(register),
        }
    }

    #[inline(always)]
    fn set(&mut self, register: Register, value: u64) {
        if let (Register::Debug(number), Some(loan)) = (register, &mut self.debugger) {
            return loan.set(number, value);
        }
        match (register, field!(register, &mut self.vmcb)) {
            (Register::Efer, Some(efer)) => {
                let long = value & EferFlags::LONG_MODE_ACTIVE.bits() != 0;
                self.efer_shadow = if long { 0 } else { value & EFER_DEFERRED };
                *efer = value & !self.efer_shadow | EFER_FORCED;
            }
            (Register::Cr0, Some(cr0)) => {
                (*cr0, self.cr0_shadow) = (value & !CR0_WITHHELD, value & CR0_WITHHELD);
                self.intercept_control_registers();
            }
            (Register::Cr4, Some(cr4)) => {
                (*cr4, self.cr4_shadow) = (value | CR4_FORCED, value & CR4_FORCED);
                self.intercept_control_registers();
            }
            (_, Some(field)) => *field = value,
            (_, None) => self.resident.set(register, value),
        }
        if matches!(register, Register::Cr0 | Register::Cr3 | Register::Cr4 | Register::Efer) {
            // Had the guest's own instruction run, it might have flushed.
            self.flush_tlb();
        }
    }

    #[inline(always)]
    fn segment(&self, register: SegmentRegister) -> Segment {
        let SavedSegment { selector, attributes, limit, base } =
            self.vmcb.segments[segment_index(register)];
        let attributes = u32::from(attributes);
        let mut rights =
            SegmentRights::from_bits_retain(attributes & 0xff | (attributes & 0xf00) << 4);
        let is_table = register >= SegmentRegister::Gdtr;
        rights.set(SegmentRights::UNUSABLE, !is_table && !rights.contains(SegmentRights::PRESENT));
        Segment { selector, base, limit, rights }
    }

    fn set_segment(&mut self, register: SegmentRegister, segment: Segment) {
        let Segment { selector, base, limit, mut rights } = segment;
        if rights.contains(SegmentRights::UNUSABLE) {
            rights -= SegmentRights::PRESENT;
        }
        let attributes = (rights.bits() & 0xff | rights.bits() >> 4 & 0xf00) as u16;
        self.vmcb.segments[segment_index(register)] =
            SavedSegment { selector, attributes, limit, base };
        if register == SegmentRegister::Ss {
            self.vmcb.cpl = rights.privilege();
        }
    }

    #[inline]
    fn fetched_instruction(&self) -> &[u8] {
        let known = self.capabilities.decode_assists && self.vmcb.exit_code == code::NPF;
        let length = if known { self.vmcb.fetched_length % 16 } else { 0 };
        &self.vmcb.fetched[..length.into()]
    }

    #[inline(always)]
    fn privilege(&self) -> u8 {
        self.vmcb.cpl
    }

    fn xmm(&self, index: usize) -> u128 {
        self.resident.fpu.xmm(index)
    }

    fn set_xmm(&mut self, index: usize, value: u128) {
        self.resident.fpu.set_xmm(index, value);
    }
}
