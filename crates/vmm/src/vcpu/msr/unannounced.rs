//! MSRs that no CPUID bit announces, so that none can deny them either.
//!
//! Kernels take them for granted by vendor and family, often before they can handle a #GP. None of
//! them reaches the hardware, and each reads as a CPU that has nothing to report or to change.

use bulkhead_types::msr::*;

use super::Kind::{Constant, Emulated, Ignored, IgnoredCommand, ReadOnly};
use super::{Msrs, Row, drop_write, is_amd, is_intel, one, only_zero, range};
use crate::fault::GpFault;
use crate::vcpu::cpuid::{LFENCE_SERIALIZES, feature};

/// The TSC counts at the frequency of P-state 0. Linux calls it a firmware bug if it does not.
const TSC_FREQUENCY_SELECT: u64 = 1 << 24;
/// SVM is off, and locked so.
const SVM_LOCKED_OFF: u64 = 0b11 << 3;
/// What Intel's ratios are multiples of.
const BUS_HERTZ: u64 = 100_000_000;

pub static POLICY: &[Row] = &[
    // The Pentium's machine-check registers, and the records of the last branch and exception.
    range(IA32_P5_MC_ADDR..=IA32_P5_MC_TYPE, Constant(0)),
    range(LAST_BRANCH_AND_EXCEPTION, Constant(0)),
    // Microcode is the hypervisor's to load. A guest that tries finds the revision unchanged.
    one(IA32_BIOS_UPDT_TRIG, IgnoredCommand).when(is_intel),
    one(AMD_PATCH_LOADER, IgnoredCommand).when(is_amd),
    // The CPU has one speed, which is that of its TSC, and neither heat nor a meter.
    one(MSR_PLATFORM_INFO, ReadOnly(read_platform_info)).when(is_intel),
    one(IA32_PERF_STATUS, ReadOnly(read_ratio)).when(is_intel),
    one(IA32_PERF_CTL, Emulated(read_ratio, drop_write)).when(is_intel),
    one(IA32_THERM_STATUS, Ignored(0)).when(is_intel),
    one(MSR_RAPL_POWER_UNIT, Constant(0)).when(is_intel),
    one(MSR_PKG_ENERGY_STATUS, Constant(0)).when(is_intel),
    one(MSR_DRAM_ENERGY_STATUS, Constant(0)).when(is_intel),
    one(MSR_PP0_ENERGY_STATUS, Constant(0)).when(is_intel),
    one(MSR_PP1_ENERGY_STATUS, Constant(0)).when(is_intel),
    // MSR_PLATFORM_INFO offers no CPUID faulting, which is what this one would turn on.
    one(MSR_MISC_FEATURE_ENABLES, Emulated(|_, _| Ok(0), only_zero)).when(is_intel),
    range(IA32_PMC0..=IA32_PMC1, Ignored(0)).when(is_intel),
    range(IA32_PERFEVTSEL0..=IA32_PERFEVTSEL1, Ignored(0)).when(is_intel),
    range(AMD_PERFORMANCE_COUNTERS, Ignored(0)).when(is_amd),
    range(AMD_CORE_COUNTERS, Ignored(0)).when(is_amd),
    // That bit sends the BSDs to P-state 0. Finding it undefined, they measure the TSC.
    one(AMD_HWCR, Ignored(TSC_FREQUENCY_SELECT)).when(is_amd),
    range(AMD_P_STATES, Ignored(0)).when(is_amd),
    one(AMD_INT_PENDING_MSG, Ignored(0)).when(is_amd),
    // Firmware's set-up of memory, of system management mode and of SVM.
    one(AMD_SYSCFG, Ignored(0)).when(is_amd),
    one(AMD_TOP_MEM, Ignored(0)).when(is_amd),
    one(AMD_TOP_MEM2, Ignored(0)).when(is_amd),
    one(AMD_NB_CFG, Ignored(0)).when(is_amd),
    one(AMD_MMIO_CFG_BASE, Ignored(0)).when(is_amd),
    range(AMD_SMM_ADDR..=AMD_SMM_MASK, Ignored(0)).when(is_amd),
    one(AMD_VM_CR, Ignored(SVM_LOCKED_OFF)).when(is_amd),
    one(AMD_VM_HSAVE_PA, Ignored(0)).when(is_amd),
    // The switches with which kernels work around errata.
    one(AMD_EXT_FEATURES, Ignored(0)).when(is_amd),
    one(AMD_LS_CFG, Ignored(0)).when(has_ls_cfg),
    range(AMD_IC_CFG..=AMD_TW_CFG, Ignored(0)).when(is_amd),
    one(AMD_DE_CFG, Emulated(read_de_cfg, drop_write)).when(is_amd),
    one(AMD_BU_CFG2, Ignored(0)).when(is_amd),
    one(AMD_EX_CFG, Ignored(0)).when(is_amd),
];

/// In these families, Linux takes a readable LS_CFG for a way to turn speculative store bypass off
/// unless it is shown a better one. It would report a mitigation that does nothing.
fn has_ls_cfg(msrs: &Msrs) -> bool {
    let would_mislead =
        (0x15..=0x18).contains(&msrs.cpuid.family()) && !msrs.cpuid.has(feature::AMD_SSBD);
    is_amd(msrs) && !would_mislead
}

fn read_de_cfg(msrs: &Msrs, _: u32) -> Result<u64, GpFault> {
    Ok(if msrs.cpuid.has(feature::LFENCE_ALWAYS_SERIALIZING) { LFENCE_SERIALIZES } else { 0 })
}

/// It is never zero, since guests divide by it.
fn ratio(msrs: &Msrs) -> u64 {
    ((msrs.vm.env.host.ticks_per_second() + BUS_HERTZ / 2) / BUS_HERTZ).clamp(1, 0xff)
}

fn read_ratio(msrs: &Msrs, _: u32) -> Result<u64, GpFault> {
    Ok(ratio(msrs) << 8)
}

/// The highest ratio without turbo, and the most efficient.
fn read_platform_info(msrs: &Msrs, _: u32) -> Result<u64, GpFault> {
    Ok(ratio(msrs) << 8 | ratio(msrs) << 40)
}
