//! The numbers of MSRs: those of the `x86` crate, and those that it lacks.

use core::ops::RangeInclusive;

pub use x86::msr::*;

pub const IA32_SPEC_CTRL: u32 = 0x48;
pub const IA32_PRED_CMD: u32 = 0x49;
/// IA32_SGXLEPUBKEYHASH0 to 3.
pub const SGX_LAUNCH_KEY_HASH: RangeInclusive<u32> = 0x8c..=0x8f;
pub const IA32_ARCH_CAPABILITIES: u32 = 0x10a;
pub const IA32_FLUSH_CMD: u32 = 0x10b;
pub const MSR_MISC_FEATURE_ENABLES: u32 = 0x140;
/// Where the last branch and the last exception came from, and where they went.
pub const LAST_BRANCH_AND_EXCEPTION: RangeInclusive<u32> = 0x1db..=0x1de;
pub const IA32_PERF_GLOBAL_STATUS: u32 = 0x38e;
pub const IA32_XSS: u32 = 0xda0;
pub const MTRR_VARIABLE: RangeInclusive<u32> = IA32_MTRR_PHYSBASE0..=IA32_MTRR_PHYSMASK7;
pub const MTRR_FIXED_16K: RangeInclusive<u32> = IA32_MTRR_FIX16K_80000..=IA32_MTRR_FIX16K_A0000;
pub const MTRR_FIXED_4K: RangeInclusive<u32> = IA32_MTRR_FIX4K_C0000..=IA32_MTRR_FIX4K_F8000;
pub const PERF_COUNTERS: RangeInclusive<u32> = IA32_PMC0..=IA32_PMC7;
pub const PERF_FULL_WIDTH_COUNTERS: RangeInclusive<u32> = IA32_A_PMC0..=IA32_A_PMC7;
pub const PERF_EVENT_SELECTORS: RangeInclusive<u32> = IA32_PERFEVTSEL0..=IA32_PERFEVTSEL7;
pub const PERF_FIXED_COUNTERS: RangeInclusive<u32> = IA32_FIXED_CTR0..=IA32_FIXED_CTR0 + 3;
pub const X2APIC: RangeInclusive<u32> = 0x800..=0x8ff;
pub const KVM_WALL_CLOCK: u32 = 0x4b56_4d00;
pub const KVM_SYSTEM_TIME: u32 = 0x4b56_4d01;
pub const AMD_PERFORMANCE_COUNTERS: RangeInclusive<u32> = 0xc001_0000..=0xc001_0007;
/// PERF_CTL and PERF_CTR, six times.
pub const AMD_CORE_COUNTERS: RangeInclusive<u32> = 0xc001_0200..=0xc001_020b;
/// PerfCntrGlobalStatus, PerfCntrGlobalCtl and PerfCntrGlobalStatusClr.
pub const AMD_GLOBAL_COUNTER_CONTROLS: RangeInclusive<u32> = 0xc000_0300..=0xc000_0302;
pub const AMD_SYSCFG: u32 = 0xc001_0010;
pub const AMD_HWCR: u32 = 0xc001_0015;
pub const AMD_TOP_MEM: u32 = 0xc001_001a;
pub const AMD_TOP_MEM2: u32 = 0xc001_001d;
pub const AMD_NB_CFG: u32 = 0xc001_001f;
pub const AMD_PATCH_LOADER: u32 = 0xc001_0020;
pub const AMD_INT_PENDING_MSG: u32 = 0xc001_0055;
pub const AMD_MMIO_CFG_BASE: u32 = 0xc001_0058;
/// PStateCurLim, PStateCtl, PStateStat, and PStateDef eight times.
pub const AMD_P_STATES: RangeInclusive<u32> = 0xc001_0061..=0xc001_006b;
pub const AMD_SMM_ADDR: u32 = 0xc001_0112;
pub const AMD_SMM_MASK: u32 = 0xc001_0113;
pub const AMD_VM_CR: u32 = 0xc001_0114;
pub const AMD_VM_HSAVE_PA: u32 = 0xc001_0117;
pub const AMD_EXT_FEATURES: u32 = 0xc001_1005;
pub const AMD_LS_CFG: u32 = 0xc001_1020;
pub const AMD_IC_CFG: u32 = 0xc001_1021;
pub const AMD_TW_CFG: u32 = 0xc001_1023;
pub const AMD_DE_CFG: u32 = 0xc001_1029;
pub const AMD_BU_CFG2: u32 = 0xc001_102a;
pub const AMD_EX_CFG: u32 = 0xc001_102c;
