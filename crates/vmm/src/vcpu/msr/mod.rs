//! Which MSRs a guest has, and what they do. Any other gives #GP.
//!
//! Reserved bits are checked here and not left to the hardware, because a bad value that reached
//! a VMCS or VMCB would fail the next entry, and because QEMU does not check them.

mod stored;

use core::ops::RangeInclusive;

use Kind::{Constant, Emulated, Ignored, Passed};
use bulkhead_emulator::state::Register;
pub use stored::Stored;

use super::{Refused, Vcpu, control::require, cpuid::feature, paravirtual_clock};
use crate::msrs::*;

type Read = fn(&mut Vcpu, u32) -> Result<u64, Refused>;
type Write = fn(&mut Vcpu, u32, u64) -> Result<(), Refused>;

enum Kind {
    /// The guest has the hardware's own, which the back end switches.
    Passed,
    /// A register of the back end, with the test that a new value must pass.
    Register(Register, fn(u64) -> bool),
    /// Writes fault.
    Constant(u64),
    /// Writes are dropped. These steer the physical CPU, so no guest may change them.
    Ignored(u64),
    Emulated(Read, Write),
}

struct Row {
    msrs: RangeInclusive<u32>,
    kind: Kind,
    /// Whether this guest has the MSRs, if not all have.
    condition: Option<fn(&Vcpu) -> bool>,
}

const fn range(msrs: RangeInclusive<u32>, kind: Kind) -> Row {
    Row { msrs, kind, condition: None }
}

const fn one(msr: u32, kind: Kind) -> Row {
    range(msr..=msr, kind)
}

impl Row {
    const fn when(self, condition: fn(&Vcpu) -> bool) -> Self {
        Self { condition: Some(condition), ..self }
    }
}

/// Locked, with VMX off.
const FEATURES_LOCKED: u64 = 1;
/// Eight variable ranges, the fixed ones, and write-combining.
const MTRR_FEATURES: u64 = 0x508;
/// The TSC counts at the nominal frequency.
const TSC_FREQUENCY_SELECT: u64 = 1 << 24;
const LFENCE_SERIALIZES: u64 = 1 << 1;
/// The bits of IA32_ARCH_CAPABILITIES that say which flaws the CPU lacks, and promise no MSR.
const IMMUNITIES: u64 = 0x1d1a_e17f;
const MTRR: Kind = Emulated(stored::read_mtrr, stored::write_mtrr);

/// It is searched from the top, so the MSRs that guests use all the time come first.
static POLICY: &[Row] = &[
    one(IA32_TSC_DEADLINE, Emulated(|vcpu, _| Ok(vcpu.read_tsc_deadline()), write_tsc_deadline)),
    range(X2APIC, Emulated(Vcpu::read_x2apic, Vcpu::write_x2apic)),
    one(IA32_APIC_BASE, Emulated(|vcpu, _| Ok(vcpu.apic.base()), Vcpu::write_apic_base)),
    one(IA32_EFER, Emulated(|vcpu, _| Ok(vcpu.arch.get(Register::Efer)), Vcpu::write_efer)),
    one(IA32_TIME_STAMP_COUNTER, Emulated(read_tsc, write_tsc)),
    one(IA32_TSC_ADJUST, Emulated(read_tsc, write_tsc)),
    range(IA32_FS_BASE..=IA32_KERNEL_GSBASE, Passed),
    range(IA32_SPEC_CTRL..=IA32_PRED_CMD, Passed).when(controls_speculation),
    one(IA32_FLUSH_CMD, Passed).when(|vcpu| vcpu.cpuid.has(feature::L1D_FLUSH)),
    one(IA32_STAR, Kind::Register(Register::Star, |_| true)),
    one(IA32_LSTAR, Kind::Register(Register::Lstar, is_canonical)),
    one(IA32_CSTAR, Kind::Register(Register::Cstar, is_canonical)),
    one(IA32_FMASK, Kind::Register(Register::Sfmask, fits_32_bits)),
    one(IA32_SYSENTER_CS, Kind::Register(Register::SysenterCs, |_| true)),
    one(IA32_SYSENTER_ESP, Kind::Register(Register::SysenterEsp, is_canonical)),
    one(IA32_SYSENTER_EIP, Kind::Register(Register::SysenterEip, is_canonical)),
    one(IA32_PAT, Kind::Register(Register::Pat, stored::is_valid_pat)),
    one(IA32_TSC_AUX, Kind::Register(Register::TscAux, fits_32_bits))
        .when(|vcpu| vcpu.cpuid.has(feature::RDTSCP)),
    one(IA32_XSS, Emulated(|_, _| Ok(0), only_zero)).when(|vcpu| vcpu.cpuid.has(feature::XSAVES)),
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
    one(IA32_BIOS_SIGN_ID, Emulated(read_microcode_revision, |_, _, _| Ok(()))),
    one(IA32_ARCH_CAPABILITIES, Emulated(read_immunities, |_, _, _| Err(Refused)))
        .when(|vcpu| vcpu.cpuid.has(feature::ARCH_CAPABILITIES)),
    range(
        KVM_WALL_CLOCK..=KVM_SYSTEM_TIME,
        Emulated(paravirtual_clock::read, paravirtual_clock::write),
    )
    .when(|vcpu| paravirtual_clock::is_offered(&vcpu.vm)),
    one(IA32_PLATFORM_ID, Constant(0)).when(is_intel),
    one(IA32_FEATURE_CONTROL, Constant(FEATURES_LOCKED)).when(is_intel),
    one(IA32_MISC_ENABLE, Emulated(stored::read_misc_enable, stored::write_misc_enable))
        .when(is_intel),
    // No CPUID bit can deny these.
    range(AMD_PERFORMANCE_COUNTERS, Ignored(0)).when(is_amd),
    one(AMD_SYSCFG, Ignored(0)).when(is_amd),
    one(AMD_HWCR, Ignored(TSC_FREQUENCY_SELECT)).when(is_amd),
    one(AMD_NB_CFG, Ignored(0)).when(is_amd),
    one(AMD_INT_PENDING_MSG, Ignored(0)).when(is_amd),
    one(AMD_LS_CFG, Ignored(0)).when(is_amd),
    one(AMD_DE_CFG, Ignored(LFENCE_SERIALIZES)).when(is_amd),
];

impl Vcpu {
    #[inline(always)]
    fn msr_kind(&self, msr: u32) -> Result<&'static Kind, Refused> {
        let row = POLICY.iter().find(|row| (*row.msrs.start()..=*row.msrs.end()).contains(&msr));
        row.filter(|row| self.has_msrs(row)).map(|row| &row.kind).ok_or(Refused)
    }

    #[inline]
    fn has_msrs(&self, row: &Row) -> bool {
        row.condition.is_none_or(|holds| holds(self))
    }

    #[inline]
    pub(super) fn read_msr(&mut self, msr: u32) -> Result<u64, Refused> {
        match *self.msr_kind(msr)? {
            Emulated(read, _) => read(self, msr),
            Kind::Register(register, _) => Ok(self.arch.get(register)),
            Constant(value) | Ignored(value) => Ok(value),
            Passed => Err(Refused),
        }
    }

    #[inline(always)]
    pub(super) fn write_msr(&mut self, msr: u32, value: u64) -> Result<(), Refused> {
        // A tickless guest writes this one for every timer, so it is spared the search.
        if msr == IA32_TSC_DEADLINE {
            return write_tsc_deadline(self, msr, value);
        }
        match *self.msr_kind(msr)? {
            Emulated(_, write) => write(self, msr, value),
            ref kind => self.write_plain_msr(kind, value),
        }
    }

    #[inline(never)]
    fn write_plain_msr(&mut self, kind: &Kind, value: u64) -> Result<(), Refused> {
        match *kind {
            Kind::Register(register, is_valid) => {
                require(is_valid(value)).map(|()| self.arch.set(register, value))
            }
            Ignored(_) => Ok(()),
            _ => Err(Refused),
        }
    }

    pub(super) fn pass_msrs(&mut self) {
        for row in POLICY.iter().filter(|row| matches!(row.kind, Passed)) {
            let passed = self.has_msrs(row);
            row.msrs.clone().for_each(|msr| self.arch.pass_msr(msr, passed, passed));
        }
    }
}

fn is_amd(vcpu: &Vcpu) -> bool {
    vcpu.cpuid.is_amd()
}

fn is_intel(vcpu: &Vcpu) -> bool {
    !vcpu.cpuid.is_amd()
}

fn has_mtrrs(vcpu: &Vcpu) -> bool {
    vcpu.cpuid.has(feature::MTRR)
}

fn controls_speculation(vcpu: &Vcpu) -> bool {
    vcpu.cpuid.has(feature::INTEL_SPECULATION) || vcpu.cpuid.has(feature::AMD_SPECULATION)
}

fn is_canonical(address: u64) -> bool {
    x86_64::VirtAddr::try_new(address).is_ok()
}

fn fits_32_bits(value: u64) -> bool {
    u32::try_from(value).is_ok()
}

fn only_zero(_: &mut Vcpu, _: u32, value: u64) -> Result<(), Refused> {
    require(value == 0)
}

#[inline(always)]
fn write_tsc_deadline(vcpu: &mut Vcpu, _: u32, deadline: u64) -> Result<(), Refused> {
    vcpu.write_tsc_deadline(deadline);
    Ok(())
}

/// The TSC and its adjustment both start from the host's TSC and move together, so the
/// adjustment is the offset.
fn tsc_origin(vcpu: &Vcpu, msr: u32) -> u64 {
    if msr == IA32_TIME_STAMP_COUNTER { vcpu.host.now() } else { 0 }
}

fn read_tsc(vcpu: &mut Vcpu, msr: u32) -> Result<u64, Refused> {
    Ok(tsc_origin(vcpu, msr).wrapping_add(vcpu.msrs.tsc_offset))
}

fn write_tsc(vcpu: &mut Vcpu, msr: u32, value: u64) -> Result<(), Refused> {
    vcpu.set_tsc_offset(value.wrapping_sub(tsc_origin(vcpu, msr)));
    paravirtual_clock::publish(vcpu);
    Ok(())
}

fn read_microcode_revision(vcpu: &mut Vcpu, msr: u32) -> Result<u64, Refused> {
    Ok(vcpu.host.read_msr(msr).unwrap_or(0))
}

fn read_immunities(vcpu: &mut Vcpu, msr: u32) -> Result<u64, Refused> {
    Ok(vcpu.host.read_msr(msr).unwrap_or(0) & IMMUNITIES)
}
