//! Writes to control registers, EFER and XCR0, with the checks that a CPU makes.

use bulkhead_abi::VcpuRegs;
use bulkhead_emulator::Paging;
use bulkhead_types::cpu_state::{CpuState, Register, SegmentRegister, SegmentRights, gpr::*};
use bulkhead_types::ram::Ram;
use x86_64::registers::{
    control::{Cr0Flags, Cr4Flags},
    model_specific::EferFlags,
    xcontrol::XCr0Flags,
};

use super::cpuid::{CpuidTable, Feature, feature};
use crate::fault::{GpFault, require};
use crate::guest_tlb::GuestTlb;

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
pub const CACHE_MODE: Cr0Flags = Cr0Flags::CACHE_DISABLE.union(Cr0Flags::NOT_WRITE_THROUGH);
const PCID_BITS: u64 = 0xfff;
/// With PCIDs on, this bit of a value for CR3 only asks that the TLB be kept.
const KEEP_TLB: u64 = 1 << 63;

pub fn allowed_cr4(cpuid: &CpuidTable) -> Cr4Flags {
    let optional = OPTIONAL_CR4.into_iter().filter(|&(feature, _)| cpuid.has(feature));
    optional.fold(BASIC_CR4, |allowed, (_, bit)| allowed | bit)
}

fn is_long(paging: Paging) -> bool {
    paging.cr0.contains(Cr0Flags::PAGING) && paging.efer.contains(EferFlags::LONG_MODE_ENABLE)
}

fn has_pae(paging: Paging) -> bool {
    paging.cr4.contains(Cr4Flags::PHYSICAL_ADDRESS_EXTENSION)
}

/// Whether a CPU can be in this state at all.
fn check_modes(cpuid: &CpuidTable, paging: Paging) -> Result<(), GpFault> {
    let Paging { cr0, cr4, efer, .. } = paging;
    require(Cr0Flags::all().contains(cr0) && allowed_cr4(cpuid).contains(cr4))?;
    require(ALLOWED_EFER.contains(efer))?;
    require(cr0.contains(Cr0Flags::PROTECTED_MODE_ENABLE) || !cr0.contains(Cr0Flags::PAGING))?;
    require(cr0 & CACHE_MODE != Cr0Flags::NOT_WRITE_THROUGH)?;
    require(if is_long(paging) { has_pae(paging) } else { !cr4.contains(Cr4Flags::PCID) })
}

/// Whether a vCPU with these features could start with these control registers.
pub fn could_start_with(cpuid: &CpuidTable, regs: &VcpuRegs) -> bool {
    let paging = Paging {
        cr0: Cr0Flags::from_bits_retain(regs.cr0),
        cr3: regs.cr3,
        cr4: Cr4Flags::from_bits_retain(regs.cr4),
        efer: EferFlags::from_bits_retain(regs.efer),
    };
    check_modes(cpuid, paging).is_ok()
        && paging.efer.contains(EferFlags::LONG_MODE_ACTIVE) == is_long(paging)
}

/// A vCPU's registers, with what a write to them is checked against.
pub struct ControlRegisters<'a> {
    pub cpu: &'a mut dyn CpuState,
    pub cpuid: &'a CpuidTable,
    pub ram: &'a GuestTlb,
}

impl ControlRegisters<'_> {
    pub fn write(&mut self, number: u8, value: u64) -> Result<(), GpFault> {
        let old = Paging::of(self.cpu);
        match number {
            0 => self.write_cr0(old, value),
            2 => {
                self.cpu.set(Register::Cr2, value);
                Ok(())
            }
            3 => self.write_cr3(old, value),
            4 => self.write_cr4(old, value),
            _ => Err(GpFault),
        }
    }

    fn write_cr0(&mut self, old: Paging, value: u64) -> Result<(), GpFault> {
        require(value >> 32 == 0)?;
        let mut new =
            Paging { cr0: Cr0Flags::from_bits_truncate(value) | Cr0Flags::EXTENSION_TYPE, ..old };
        check_modes(self.cpuid, new)?;
        // Long mode begins and ends only in a code segment that is not a 64-bit one.
        let in_long_segment =
            self.cpu.segment_rights(SegmentRegister::Cs).contains(SegmentRights::LONG);
        require(is_long(old) == is_long(new) || !in_long_segment)?;
        new.efer.set(EferFlags::LONG_MODE_ACTIVE, is_long(new));
        if (old.cr0 ^ new.cr0).intersects(Cr0Flags::PAGING | CACHE_MODE) {
            self.load_pdptes(new)?;
        }
        self.cpu.set(Register::Efer, new.efer.bits());
        self.cpu.set(Register::Cr0, new.cr0.bits());
        Ok(())
    }

    fn write_cr3(&mut self, old: Paging, value: u64) -> Result<(), GpFault> {
        let cr3 = if old.cr4.contains(Cr4Flags::PCID) { value & !KEEP_TLB } else { value };
        require(cr3 >> self.ram.address_bits() == 0)?;
        self.load_pdptes(Paging { cr3, ..old })?;
        self.cpu.set(Register::Cr3, cr3);
        Ok(())
    }

    fn write_cr4(&mut self, old: Paging, value: u64) -> Result<(), GpFault> {
        let new = Paging { cr4: Cr4Flags::from_bits_retain(value), ..old };
        check_modes(self.cpuid, new)?;
        require(!(new.cr4 - old.cr4).contains(Cr4Flags::PCID) || old.cr3 & PCID_BITS == 0)?;
        let reloading = Cr4Flags::PHYSICAL_ADDRESS_EXTENSION
            | Cr4Flags::PAGE_GLOBAL
            | Cr4Flags::PAGE_SIZE_EXTENSION
            | Cr4Flags::SUPERVISOR_MODE_EXECUTION_PROTECTION;
        if (old.cr4 ^ new.cr4).intersects(reloading) {
            self.load_pdptes(new)?;
        }
        self.cpu.set(Register::Cr4, value);
        Ok(())
    }

    /// PAE paging keeps the top level of its tables in the CPU.
    pub fn load_pdptes(&mut self, paging: Paging) -> Result<(), GpFault> {
        if paging.cr0.contains(Cr0Flags::PAGING) && has_pae(paging) && !is_long(paging) {
            for (index, entry) in (0..).zip(paging.pdptes(self.ram).map_err(|_| GpFault)?) {
                self.cpu.set(Register::Pdpte(index), entry);
            }
        }
        Ok(())
    }

    pub fn write_efer(&mut self, value: u64) -> Result<(), GpFault> {
        let (old, mut efer) = (Paging::of(self.cpu), EferFlags::from_bits_retain(value));
        require(ALLOWED_EFER.contains(efer) && is_long(Paging { efer, ..old }) == is_long(old))?;
        efer.set(EferFlags::LONG_MODE_ACTIVE, is_long(old));
        self.cpu.set(Register::Efer, efer.bits());
        Ok(())
    }

    pub fn xsetbv(&mut self) -> Result<(), GpFault> {
        let low = |register| self.cpu.gpr(register) & u64::from(u32::MAX);
        let xcr0 = XCr0Flags::from_bits_retain(low(RDX) << 32 | low(RAX));
        require(self.cpu.privilege() == 0 && low(RCX) == 0)?;
        require(xcr0.bits() & !self.cpuid.xsave_components() == 0)?;
        require(xcr0.contains(XCr0Flags::X87))?;
        require(xcr0.contains(XCr0Flags::SSE) || !xcr0.contains(XCr0Flags::AVX))?;
        require(xcr0.contains(AVX512 | XCr0Flags::AVX) || !xcr0.intersects(AVX512))?;
        self.cpu.set(Register::Xcr0, xcr0.bits());
        Ok(())
    }
}
