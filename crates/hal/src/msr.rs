//! The host's MSRs that safe code may write, or hand to a guest. No other has a name here.

use core::ops::RangeInclusive;

use bulkhead_types::{apic, msr::*};

/// An MSR that a guest may have for itself: one that binding a vCPU switches, or a command that
/// has no state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum PassedMsr {
    FsBase = IA32_FS_BASE,
    GsBase = IA32_GS_BASE,
    KernelGsBase = IA32_KERNEL_GSBASE,
    SpecCtrl = IA32_SPEC_CTRL,
    PredCmd = IA32_PRED_CMD,
    FlushCmd = IA32_FLUSH_CMD,
}

/// A register of a lent APIC that the hypervisor sets up for its guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum LentApicMsr {
    Tpr = apic::msr_of(apic::TPR),
    Divide = apic::msr_of(apic::DIVIDE),
    LvtTimer = apic::msr_of(apic::LVT_TIMER),
    InitialCount = apic::msr_of(apic::INITIAL_COUNT),
    TscDeadline = IA32_TSC_DEADLINE,
}

/// An MSR of this core's performance counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CounterMsr(u32);

const COUNTER_MSRS: [RangeInclusive<u32>; 9] = [
    PERF_COUNTERS,
    PERF_FULL_WIDTH_COUNTERS,
    PERF_EVENT_SELECTORS,
    PERF_FIXED_COUNTERS,
    IA32_FIXED_CTR_CTRL..=IA32_FIXED_CTR_CTRL,
    IA32_PERF_GLOBAL_STATUS..=IA32_PERF_GLOBAL_OVF_CTRL,
    AMD_PERFORMANCE_COUNTERS,
    AMD_CORE_COUNTERS,
    AMD_GLOBAL_COUNTER_CONTROLS,
];

impl CounterMsr {
    pub const GLOBAL_STATUS: Self = Self(IA32_PERF_GLOBAL_STATUS);
    pub const GLOBAL_STATUS_RESET: Self = Self(IA32_PERF_GLOBAL_OVF_CTRL);

    pub fn new(number: u32) -> Option<Self> {
        COUNTER_MSRS.iter().any(|msrs| msrs.contains(&number)).then_some(Self(number))
    }

    pub fn number(self) -> u32 {
        self.0
    }
}
