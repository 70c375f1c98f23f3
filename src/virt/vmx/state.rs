//! The guest's registers, with the bits that VMX forces hidden.

use bulkhead_hal::BoundVcpu;
use bulkhead_platform::virtualization::vmx::OnEntry;
use bulkhead_types::cpu_state::{CpuState, Register, Segment, SegmentRegister, SegmentRights, gpr};
use x86_64::registers::{
    control::{Cr0Flags, Cr4Flags},
    model_specific::EferFlags,
};

use super::{
    Vcpu,
    vmcs::{self, control, guest},
};

/// VMX needs NE. CD and NW would turn off the caches that other VMs use too.
const CR0_FORCED: u64 = Cr0Flags::NUMERIC_ERROR.bits();
pub const CR0_KEPT: u64 =
    CR0_FORCED | Cr0Flags::CACHE_DISABLE.bits() | Cr0Flags::NOT_WRITE_THROUGH.bits();
/// Without MCE, a machine check in the guest would shut the whole machine down.
pub const CR4_FORCED: u64 =
    Cr4Flags::VIRTUAL_MACHINE_EXTENSIONS.bits() | Cr4Flags::MACHINE_CHECK_EXCEPTION.bits();

/// The field that holds a register, unless it stays in the CPU.
#[inline(always)]
fn field(register: Register) -> Option<u32> {
    Some(match register {
        Register::Rip => guest::RIP,
        Register::Rflags => guest::RFLAGS,
        Register::Cr0 => guest::CR0,
        Register::Cr3 => guest::CR3,
        Register::Cr4 => guest::CR4,
        Register::Efer => guest::IA32_EFER_FULL,
        Register::Pdpte(index) => guest::PDPTE0_FULL + 2 * u32::from(index % 4),
        Register::Debug(7) => guest::DR7,
        Register::Pat => guest::IA32_PAT_FULL,
        Register::SysenterCs => guest::IA32_SYSENTER_CS,
        Register::SysenterEsp => guest::IA32_SYSENTER_ESP,
        Register::SysenterEip => guest::IA32_SYSENTER_EIP,
        Register::TscOffset => control::TSC_OFFSET_FULL,
        _ => return None,
    })
}

/// Each part of the segment registers has a run of fields, in the order of [`SegmentRegister`].
#[inline(always)]
fn part(of_es: u32, register: SegmentRegister) -> u32 {
    of_es + 2 * register as u32
}

#[inline(always)]
fn has_selector(register: SegmentRegister) -> bool {
    register < SegmentRegister::Gdtr
}

impl CpuState for Vcpu {
    #[inline(always)]
    fn gpr(&self, index: usize) -> u64 {
        if index == gpr::RSP { vmcs::read(guest::RSP) } else { self.registers[index % 16] }
    }

    #[inline(always)]
    fn set_gpr(&mut self, index: usize, value: u64) {
        if index == gpr::RSP {
            vmcs::write(guest::RSP, value);
        } else {
            self.registers[index % 16] = value;
        }
    }

    #[inline(always)]
    fn get(&self, register: Register) -> u64 {
        if let (Register::Debug(number), Some(loan)) = (register, &self.debugger) {
            return loan.get(number);
        }
        let Some(field) = field(register) else {
            return self.resident.get(register);
        };
        let value = vmcs::read(field);
        match register {
            Register::Cr0 => value & !CR0_KEPT | self.cr0_shadow,
            Register::Cr4 => value & !CR4_FORCED | self.cr4_shadow,
            _ => value,
        }
    }

    #[inline(always)]
    fn set(&mut self, register: Register, value: u64) {
        if let (Register::Debug(number), Some(loan)) = (register, &mut self.debugger) {
            return loan.set(number, value);
        }
        match (register, field(register)) {
            (Register::Cr0 | Register::Cr3 | Register::Cr4 | Register::Efer, Some(field)) => {
                self.set_paging_control(register, field, value);
            }
            (_, Some(field)) => vmcs::write(field, value),
            (_, None) => self.resident.set(register, value),
        }
    }

    #[inline(always)]
    fn segment(&self, register: SegmentRegister) -> Segment {
        let mut segment = Segment {
            base: vmcs::read(part(guest::ES_BASE, register)),
            limit: vmcs::read(part(guest::ES_LIMIT, register)) as u32,
            ..Segment::default()
        };
        if has_selector(register) {
            segment.selector = vmcs::read(part(guest::ES_SELECTOR, register)) as u16;
            segment.rights = self.segment_rights(register);
        }
        segment
    }

    fn set_segment(&mut self, register: SegmentRegister, segment: Segment) {
        vmcs::write(part(guest::ES_BASE, register), segment.base);
        vmcs::write(part(guest::ES_LIMIT, register), segment.limit);
        if has_selector(register) {
            let mut rights = segment.rights & SegmentRights::all();
            if !rights.contains(SegmentRights::PRESENT) {
                rights |= SegmentRights::UNUSABLE;
            } else if rights.contains(SegmentRights::CODE_OR_DATA) {
                rights |= SegmentRights::ACCESSED;
            }
            vmcs::write(part(guest::ES_SELECTOR, register), segment.selector);
            vmcs::write(part(guest::ES_ACCESS_RIGHTS, register), rights.bits());
        }
    }

    #[inline(always)]
    fn segment_rights(&self, register: SegmentRegister) -> SegmentRights {
        SegmentRights::from_bits_retain(vmcs::read(part(guest::ES_ACCESS_RIGHTS, register)) as u32)
    }

    #[inline(always)]
    fn privilege(&self) -> u8 {
        self.segment_rights(SegmentRegister::Ss).privilege()
    }

    fn xmm(&self, index: usize) -> u128 {
        self.resident.fpu.xmm(index)
    }

    fn set_xmm(&mut self, index: usize, value: u128) {
        self.resident.fpu.set_xmm(index, value);
    }
}

impl Vcpu {
    fn set_paging_control(&mut self, register: Register, field: u32, value: u64) {
        let real = match register {
            Register::Cr0 => {
                self.cr0_shadow = value & CR0_KEPT;
                vmcs::write(control::CR0_READ_SHADOW, value);
                value & !CR0_KEPT | CR0_FORCED
            }
            Register::Cr4 => {
                self.cr4_shadow = value & CR4_FORCED;
                vmcs::write(control::CR4_READ_SHADOW, value);
                value | CR4_FORCED
            }
            Register::Efer => {
                let long_mode = value & EferFlags::LONG_MODE_ACTIVE.bits() != 0;
                let control_bit = OnEntry::GUEST_64_BIT.bits().into();
                vmcs::set_bits(control::VMENTRY_CONTROLS, control_bit, long_mode);
                value
            }
            _ => value,
        };
        vmcs::write(field, real);
        // Had the guest's own instruction run, it might have flushed.
        self.flush_tlb();
    }
}
