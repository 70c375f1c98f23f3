//! Which MSRs a guest has, and what they do. Any other gives #GP.
//!
//! Reserved bits are checked here and not left to the hardware, because a bad value that reached
//! a VMCS or VMCB would fail the next entry, and because QEMU does not check them.

mod sgx;
mod stored;
mod unannounced;

use core::ops::RangeInclusive;

use Kind::{Constant, Emulated, Ignored, IgnoredCommand, ReadOnly};
use bulkhead_hal::{BoundVcpu, PassedMsr};
use bulkhead_types::{cpu_state::Register, msr::*, ram::Ram};
pub use stored::StoredMsrs;

use super::cpuid::{CpuidTable, feature};
use super::{control_registers::ControlRegisters, lapic::Lapic, pvclock};
use crate::fault::{GpFault, require};
use crate::{guest_tlb::GuestTlb, vm::Vm};

/// The parts of a vCPU that its MSRs are in, or that a write is checked against.
pub struct Msrs<'a> {
    pub cpu: &'a mut dyn BoundVcpu,
    pub stored: &'a mut StoredMsrs,
    pub lapic: &'a mut Lapic,
    pub cpuid: &'a CpuidTable,
    pub ram: &'a GuestTlb,
    pub vm: &'a Vm,
}

type Read = fn(&Msrs, u32) -> Result<u64, GpFault>;
type Write = fn(&mut Msrs, u32, u64) -> Result<(), GpFault>;
/// Whether this guest has an MSR.
type Condition = fn(&Msrs) -> bool;

enum Kind {
    /// A register of the back end, with the test that a new value must pass.
    Register(Register, fn(u64) -> bool),
    /// Writes fault.
    Constant(u64),
    /// Writes are dropped. These steer the physical CPU, so no guest may change them.
    Ignored(u64),
    /// Reads fault, and writes are dropped.
    IgnoredCommand,
    /// Writes fault.
    ReadOnly(Read),
    Emulated(Read, Write),
}

struct Row {
    msrs: RangeInclusive<u32>,
    kind: Kind,
    /// If not every guest has them.
    condition: Option<Condition>,
}

const fn range(msrs: RangeInclusive<u32>, kind: Kind) -> Row {
    Row { msrs, kind, condition: None }
}

const fn one(msr: u32, kind: Kind) -> Row {
    range(msr..=msr, kind)
}

impl Row {
    const fn when(self, condition: Condition) -> Self {
        Self { condition: Some(condition), ..self }
    }
}

/// Eight variable ranges, the fixed ones, and write-combining.
const MTRR_FEATURES: u64 = 0x508;
/// The bits of IA32_ARCH_CAPABILITIES that say which flaws the CPU has or lacks, or what VERW
/// clears. The others promise MSRs that guests lack.
const IMMUNITIES: u64 = 0x4000_0000_1d1a_e17d;
/// This one promises IA32_SPEC_CTRL.
const IBRS_ALL: u64 = 1 << 1;
const MTRR: Kind = Emulated(|msrs, msr| Ok(msrs.stored.mtrr(msr)), write_mtrr);

/// It is searched from the top, so the MSRs that guests use all the time come first.
static POLICY: &[Row] = &[
    range(X2APIC, Emulated(|msrs, msr| msrs.lapic.read_x2apic(msr), write_x2apic)),
    one(
        IA32_TSC_DEADLINE,
        Emulated(|msrs, _| Ok(msrs.lapic.read_tsc_deadline()), write_tsc_deadline),
    )
    .when(|msrs| msrs.lapic.has_tsc_deadline()),
    one(IA32_APIC_BASE, Emulated(|msrs, _| Ok(msrs.lapic.base()), write_apic_base)),
    one(IA32_EFER, Emulated(|msrs, _| Ok(msrs.cpu.get(Register::Efer)), write_efer)),
    one(IA32_TIME_STAMP_COUNTER, Emulated(read_tsc, write_tsc)),
    one(IA32_TSC_ADJUST, Emulated(read_tsc, write_tsc)),
    one(IA32_STAR, Kind::Register(Register::Star, |_| true)),
    one(IA32_LSTAR, Kind::Register(Register::Lstar, is_canonical)),
    one(IA32_CSTAR, Kind::Register(Register::Cstar, is_canonical)),
    one(IA32_FMASK, Kind::Register(Register::Sfmask, fits_32_bits)),
    one(IA32_SYSENTER_CS, Kind::Register(Register::SysenterCs, |_| true)),
    one(IA32_SYSENTER_ESP, Kind::Register(Register::SysenterEsp, is_canonical)),
    one(IA32_SYSENTER_EIP, Kind::Register(Register::SysenterEip, is_canonical)),
    one(IA32_PAT, Kind::Register(Register::Pat, stored::is_valid_pat)),
    one(IA32_TSC_AUX, Kind::Register(Register::TscAux, fits_32_bits))
        .when(|msrs| msrs.cpuid.has(feature::RDTSCP) || msrs.cpuid.has(feature::RDPID)),
    one(IA32_XSS, Emulated(|_, _| Ok(0), only_zero)).when(|msrs| msrs.cpuid.has(feature::XSAVES)),
    one(IA32_MTRRCAP, Constant(MTRR_FEATURES)).when(has_mtrrs),
    one(IA32_MTRR_DEF_TYPE, MTRR).when(has_mtrrs),
    range(MTRR_VARIABLE, MTRR).when(has_mtrrs),
    one(IA32_MTRR_FIX64K_00000, MTRR).when(has_mtrrs),
    range(MTRR_FIXED_16K, MTRR).when(has_mtrrs),
    range(MTRR_FIXED_4K, MTRR).when(has_mtrrs),
    // Machine checks are the hypervisor's, so a guest has no banks.
    one(IA32_MCG_CAP, Constant(0)),
    one(IA32_MCG_STATUS, Emulated(|_, _| Ok(0), only_zero)),
    one(IA32_DEBUGCTL, Emulated(|_, _| Ok(0), |_, _, value| require(value & !0b11 == 0))),
    one(IA32_BIOS_SIGN_ID, Emulated(read_microcode_revision, drop_write)),
    one(IA32_ARCH_CAPABILITIES, ReadOnly(read_immunities))
        .when(|msrs| msrs.cpuid.has(feature::ARCH_CAPABILITIES)),
    range(
        KVM_WALL_CLOCK..=KVM_SYSTEM_TIME,
        Emulated(|msrs, msr| Ok(msrs.stored.pvclock.read(msr)), write_pvclock),
    )
    .when(|msrs| pvclock::is_offered(msrs.vm)),
    one(IA32_PLATFORM_ID, Constant(0)).when(is_intel),
    one(IA32_FEATURE_CONTROL, ReadOnly(sgx::read_feature_control)).when(is_intel),
    range(SGX_LAUNCH_KEY_HASH, Emulated(sgx::read_key_hash, sgx::write_key_hash))
        .when(|msrs| msrs.cpuid.has(feature::SGX_LC)),
    one(IA32_MISC_ENABLE, Emulated(|msrs, _| Ok(msrs.stored.misc_enable()), write_misc_enable))
        .when(is_intel),
];

/// The MSRs that a guest reaches without a VM exit, and that the back end switches.
const PASSED: [(PassedMsr, Condition); 6] = [
    (PassedMsr::FsBase, |_| true),
    (PassedMsr::GsBase, |_| true),
    (PassedMsr::KernelGsBase, |_| true),
    (PassedMsr::SpecCtrl, controls_speculation),
    (PassedMsr::PredCmd, has_ibpb),
    (PassedMsr::FlushCmd, |msrs| msrs.cpuid.has(feature::L1D_FLUSH)),
];

impl Msrs<'_> {
    #[inline(always)]
    fn kind(&self, msr: u32) -> Result<&'static Kind, GpFault> {
        let holds = |row: &&Row| (*row.msrs.start()..=*row.msrs.end()).contains(&msr);
        let row = POLICY.iter().find(holds).or_else(|| unannounced::POLICY.iter().find(holds));
        let row = row.ok_or(GpFault)?;
        require(row.condition.is_none_or(|holds| holds(self)))?;
        Ok(&row.kind)
    }

    #[inline]
    pub fn read(&self, msr: u32) -> Result<u64, GpFault> {
        match *self.kind(msr)? {
            Emulated(read, _) | ReadOnly(read) => read(self, msr),
            Kind::Register(register, _) => Ok(self.cpu.get(register)),
            Constant(value) | Ignored(value) => Ok(value),
            IgnoredCommand => Err(GpFault),
        }
    }

    #[inline]
    pub fn write(&mut self, msr: u32, value: u64) -> Result<(), GpFault> {
        match *self.kind(msr)? {
            Emulated(_, write) => write(self, msr, value),
            Kind::Register(register, is_valid) => {
                require(is_valid(value))?;
                self.cpu.set(register, value);
                Ok(())
            }
            Ignored(_) | IgnoredCommand => Ok(()),
            Constant(_) | ReadOnly(_) => Err(GpFault),
        }
    }

    /// Fills in the MSR bitmap.
    pub fn pass_through(&mut self) {
        for (msr, condition) in PASSED {
            let is_passed = condition(self);
            self.cpu.pass_msr(msr, is_passed);
        }
    }

    fn tsc_offset(&self) -> u64 {
        self.cpu.get(Register::TscOffset)
    }
}

fn is_amd(msrs: &Msrs) -> bool {
    msrs.cpuid.is_amd()
}

fn is_intel(msrs: &Msrs) -> bool {
    !msrs.cpuid.is_amd()
}

fn has_mtrrs(msrs: &Msrs) -> bool {
    msrs.cpuid.has(feature::MTRR)
}

fn controls_speculation(msrs: &Msrs) -> bool {
    feature::SPECULATION_CONTROL.iter().any(|&feature| msrs.cpuid.has(feature))
}

fn has_ibpb(msrs: &Msrs) -> bool {
    msrs.cpuid.has(feature::IBRS_IBPB) || msrs.cpuid.has(feature::AMD_IBPB)
}

fn is_canonical(address: u64) -> bool {
    x86_64::VirtAddr::try_new(address).is_ok()
}

fn fits_32_bits(value: u64) -> bool {
    u32::try_from(value).is_ok()
}

fn drop_write(_: &mut Msrs, _: u32, _: u64) -> Result<(), GpFault> {
    Ok(())
}

fn only_zero(_: &mut Msrs, _: u32, value: u64) -> Result<(), GpFault> {
    require(value == 0)
}

fn write_x2apic(msrs: &mut Msrs, msr: u32, value: u64) -> Result<(), GpFault> {
    msrs.lapic.write_x2apic(msr, value)
}

fn write_tsc_deadline(msrs: &mut Msrs, _: u32, deadline: u64) -> Result<(), GpFault> {
    msrs.lapic.write_tsc_deadline(deadline);
    Ok(())
}

fn write_apic_base(msrs: &mut Msrs, _: u32, value: u64) -> Result<(), GpFault> {
    msrs.lapic.write_base(msrs.cpu, value, msrs.ram.address_bits())
}

fn write_efer(msrs: &mut Msrs, _: u32, value: u64) -> Result<(), GpFault> {
    ControlRegisters { cpu: msrs.cpu, cpuid: msrs.cpuid, ram: msrs.ram }.write_efer(value)
}

fn write_mtrr(msrs: &mut Msrs, msr: u32, value: u64) -> Result<(), GpFault> {
    msrs.stored.set_mtrr(msr, value, msrs.ram.address_bits())
}

fn write_misc_enable(msrs: &mut Msrs, _: u32, value: u64) -> Result<(), GpFault> {
    msrs.stored.set_misc_enable(value);
    Ok(())
}

fn write_pvclock(msrs: &mut Msrs, msr: u32, value: u64) -> Result<(), GpFault> {
    let tsc_offset = msrs.tsc_offset();
    msrs.stored.pvclock.write(msr, value, msrs.vm, msrs.ram, tsc_offset);
    Ok(())
}

/// The TSC and its adjustment both start from the host's TSC and move together, so the
/// adjustment is the offset.
fn tsc_origin(msrs: &Msrs, msr: u32) -> u64 {
    if msr == IA32_TIME_STAMP_COUNTER { msrs.vm.env.host.now() } else { 0 }
}

fn read_tsc(msrs: &Msrs, msr: u32) -> Result<u64, GpFault> {
    Ok(tsc_origin(msrs, msr).wrapping_add(msrs.tsc_offset()))
}

fn write_tsc(msrs: &mut Msrs, msr: u32, value: u64) -> Result<(), GpFault> {
    let offset = value.wrapping_sub(tsc_origin(msrs, msr));
    msrs.lapic.set_tsc_offset(msrs.cpu, offset);
    msrs.stored.pvclock.publish(msrs.vm, msrs.ram, offset);
    Ok(())
}

fn read_microcode_revision(msrs: &Msrs, msr: u32) -> Result<u64, GpFault> {
    Ok(msrs.vm.env.host.read_msr(msr).unwrap_or(0))
}

fn read_immunities(msrs: &Msrs, msr: u32) -> Result<u64, GpFault> {
    let shown = IMMUNITIES | if msrs.cpuid.has(feature::IBRS_IBPB) { IBRS_ALL } else { 0 };
    Ok(msrs.vm.env.host.read_msr(msr).unwrap_or(0) & shown)
}
