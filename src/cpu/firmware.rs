//! Undoes what firmware may have done to a CPU, before anything depends on it.

use bulkhead_platform::processor::{Identity, Vendor, errata};
use raw_cpuid::CpuId;
use x86::msr::{IA32_MISC_ENABLE, IA32_TSC_ADJUST, rdmsr, wrmsr};

use super::ThisCpu;

const LIMIT_CPUID_MAXVAL: u64 = 1 << 22;

/// Comes first on every CPU. There is no IDT yet, so it touches only MSRs that are sure to exist.
pub fn undo_settings() {
    if Identity::of(&ThisCpu).vendor == Vendor::Intel && errata::is_cpuid_limited(&ThisCpu) {
        // SAFETY: every Intel CPU with XSAVE has the MSR, and the bit only hides leaves.
        unsafe { wrmsr(IA32_MISC_ENABLE, rdmsr(IA32_MISC_ENABLE) & !LIMIT_CPUID_MAXVAL) };
    }
    // Firmware moves TSCs to hide its own time, not always alike. With some values in this MSR,
    // the TSC-deadline timer fires without end.
    if CpuId::new().get_extended_feature_info().is_some_and(|it| it.has_tsc_adjust_msr()) {
        // SAFETY: CPUID has announced the MSR, and nothing has read the time yet.
        unsafe {
            if rdmsr(IA32_TSC_ADJUST) != 0 {
                wrmsr(IA32_TSC_ADJUST, 0);
            }
        }
    }
}
