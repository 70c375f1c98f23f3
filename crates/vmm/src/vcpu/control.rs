//! Writes to control registers, EFER and XCR0, with the checks that a CPU makes.

use bulkhead_abi::VcpuRegs;
use bulkhead_emulator::{
    Paging, Ram,
    state::{Register, SegmentRegister, SegmentRights, gpr::*},
};
use x86_64::registers::{
    control::{Cr0Flags, Cr4Flags},
    model_specific::EferFlags,
    xcontrol::XCr0Flags,
};

use super::{
    Refused, Vcpu,
    cpuid::{Feature, Table, feature},
};
use crate::apic::registers::TPR;

/// The bits of CR4 that every 64-bit CPU has.
const BASIC_CR4: Cr4Flags = Cr4Flags::from_bits_retain(0x7ff);
const OPTIONAL_CR4: [(Feature, Cr4Flags); 6] = [
    (feature::UMIP, Cr4Flags::USER_MODE_INSTRUCTION_PREVENTION),
    (feature::FSGSBASE, Cr4Flags::FSGSBASE),
    (feature::PCID, Cr4Flags::PCID),
    (feature::XSAVE, Cr4Flags::OSXSAVE),
    (feature::SMEP, Cr4Flags::SUPERVISOR_MODE_EXECUTION_PROTECTION),
    (feature::SMAP, Cr4Flags::SUPERVISOR_MODE_ACCESS_PREVENTION),
];
const ALLOWED_EFER: EferFlags = EferFlags::SYSTEM_CALL_EXTENSIONS
    .union(EferFlags::LONG_MODE_ENABLE)
    .union(EferFlags::LONG_MODE_ACTIVE)
    .union(EferFlags::NO_EXECUTE_ENABLE);
const AVX512: XCr0Flags = XCr0Flags::OPMASK.union(XCr0Flags::ZMM_HI256).union(XCr0Flags::HI16_ZMM);
pub(super) const CACHE_MODE: Cr0Flags = Cr0Flags::CACHE_DISABLE.union(Cr0Flags::NOT_WRITE_THROUGH);
const PCID_BITS: u64 = 0xfff;
/// With PCIDs on, this bit of a value for CR3 only asks that the TLB be kept.
const KEEP_TLB: u64 = 1 << 63;

pub(super) fn allowed_cr4(cpuid: &Table) -> Cr4Flags {
    let optional = OPTIONAL_CR4.into_iter().filter(|&(feature, _)| cpuid.has(feature));
    optional.fold(BASIC_CR4, |allowed, (_, bit)| allowed | bit)
}

pub(super) fn require(condition: bool) -> Result<(), Refused> {
    crate::ensure(condition, Refused)
}

fn is_long(paging: Paging) -> bool {
    paging.cr0.contains(Cr0Flags::PAGING) && paging.efer.contains(EferFlags::LONG_MODE_ENABLE)
}

fn has_pae(paging: Paging) -> bool {
    paging.cr4.contains(Cr4Flags::PHYSICAL_ADDRESS_EXTENSION)
}

impl Vcpu {
    /// Whether a CPU can be in this state at all.
    fn check_modes(&self, paging: Paging) -> Result<(), Refused> {
        let Paging { cr0, cr4, efer, .. } = paging;
        require(Cr0Flags::all().contains(cr0) && allowed_cr4(&self.cpuid).contains(cr4))?;
        require(ALLOWED_EFER.contains(efer))?;
        require(cr0.contains(Cr0Flags::PROTECTED_MODE_ENABLE) || !cr0.contains(Cr0Flags::PAGING))?;
        require(cr0 & CACHE_MODE != Cr0Flags::NOT_WRITE_THROUGH)?;
        require(if is_long(paging) { has_pae(paging) } else { !cr4.contains(Cr4Flags::PCID) })
    }

    /// Whether a vCPU of this machine could start with these control registers.
    pub fn could_start_with(&self, regs: &VcpuRegs) -> bool {
        let paging = Paging {
            cr0: Cr0Flags::from_bits_retain(regs.cr0),
            cr3: regs.cr3,
            cr4: Cr4Flags::from_bits_retain(regs.cr4),
            efer: EferFlags::from_bits_retain(regs.efer),
        };
        self.check_modes(paging).is_ok()
            && paging.efer.contains(EferFlags::LONG_MODE_ACTIVE) == is_long(paging)
    }

    pub(super) fn write_control_register(&mut self, number: u8, value: u64) -> Result<(), Refused> {
        let old = Paging::of(&self.arch);
        match number {
            0 => self.write_cr0(old, value),
            2 => {
                self.arch.set(Register::Cr2, value);
                Ok(())
            }
            3 => self.write_cr3(old, value),
            4 => self.write_cr4(old, value),
            _ => require(value < 16).map(|()| self.write_apic(TPR, (value as u32) << 4)),
        }
    }

    fn write_cr0(&mut self, old: Paging, value: u64) -> Result<(), Refused> {
        require(value >> 32 == 0)?;
        let mut new =
            Paging { cr0: Cr0Flags::from_bits_truncate(value) | Cr0Flags::EXTENSION_TYPE, ..old };
        self.check_modes(new)?;
        // Long mode begins and ends only in a code segment that is not a 64-bit one.
        let in_long_segment =
            self.arch.segment_rights(SegmentRegister::Cs).contains(SegmentRights::LONG);
        require(is_long(old) == is_long(new) || !in_long_segment)?;
        new.efer.set(EferFlags::LONG_MODE_ACTIVE, is_long(new));
        if (old.cr0 ^ new.cr0).intersects(Cr0Flags::PAGING | CACHE_MODE) {
            self.load_pdptes(new)?;
        }
        self.arch.set(Register::Efer, new.efer.bits());
        self.arch.set(Register::Cr0, new.cr0.bits());
        Ok(())
    }

    fn write_cr3(&mut self, old: Paging, value: u64) -> Result<(), Refused> {
        let cr3 = if old.cr4.contains(Cr4Flags::PCID) { value & !KEEP_TLB } else { value };
        require(cr3 >> self.ram.address_bits() == 0)?;
        self.load_pdptes(Paging { cr3, ..old })?;
        self.arch.set(Register::Cr3, cr3);
        Ok(())
    }

    fn write_cr4(&mut self, old: Paging, value: u64) -> Result<(), Refused> {
        let new = Paging { cr4: Cr4Flags::from_bits_retain(value), ..old };
        self.check_modes(new)?;
        require(!(new.cr4 - old.cr4).contains(Cr4Flags::PCID) || old.cr3 & PCID_BITS == 0)?;
        let reloading = Cr4Flags::PHYSICAL_ADDRESS_EXTENSION
            | Cr4Flags::PAGE_GLOBAL
            | Cr4Flags::PAGE_SIZE_EXTENSION
            | Cr4Flags::SUPERVISOR_MODE_EXECUTION_PROTECTION;
        if (old.cr4 ^ new.cr4).intersects(reloading) {
            self.load_pdptes(new)?;
        }
        self.arch.set(Register::Cr4, value);
        Ok(())
    }

    /// PAE paging keeps the top level of its tables in the CPU.
    pub(super) fn load_pdptes(&mut self, paging: Paging) -> Result<(), Refused> {
        if paging.cr0.contains(Cr0Flags::PAGING) && has_pae(paging) && !is_long(paging) {
            for (index, entry) in (0..).zip(paging.pdptes(&self.ram).map_err(|_| Refused)?) {
                self.arch.set(Register::Pdpte(index), entry);
            }
        }
        Ok(())
    }

    pub(super) fn write_efer(&mut self, _msr: u32, value: u64) -> Result<(), Refused> {
        let (old, mut efer) = (Paging::of(&self.arch), EferFlags::from_bits_retain(value));
        require(ALLOWED_EFER.contains(efer) && is_long(Paging { efer, ..old }) == is_long(old))?;
        efer.set(EferFlags::LONG_MODE_ACTIVE, is_long(old));
        self.arch.set(Register::Efer, efer.bits());
        Ok(())
    }

    pub(super) fn xsetbv(&mut self) -> Result<(), Refused> {
        let low = |register| self.arch.gpr(register) & u64::from(u32::MAX);
        let xcr0 = XCr0Flags::from_bits_retain(low(RDX) << 32 | low(RAX));
        require(self.arch.privilege() == 0 && low(RCX) == 0)?;
        require(xcr0.bits() & !self.cpuid.xsave_components() == 0)?;
        require(xcr0.contains(XCr0Flags::X87))?;
        require(xcr0.contains(XCr0Flags::SSE) || !xcr0.contains(XCr0Flags::AVX))?;
        require(xcr0.contains(AVX512 | XCr0Flags::AVX) || !xcr0.intersects(AVX512))?;
        self.arch.set(Register::Xcr0, xcr0.bits());
        Ok(())
    }
}
