//! What this CPU says of itself, less the features that must not be used.

use alloc::vec::Vec;

use bulkhead_platform::processor::errata;
use bulkhead_platform::virtualization::{Cpu, Feature};
use bulkhead_types::msr::IA32_PRED_CMD;
use raw_cpuid::{CpuId, CpuIdReader, CpuIdResult};
use spin::Once;

use super::msr;

static HIDDEN: Once<Vec<Feature>> = Once::new();

/// Decides for all CPUs. Call it once the boot CPU has its microcode.
pub fn hide_unusable_features() {
    HIDDEN.call_once(|| errata::hidden_features(&ThisCpu));
}

/// EAX, EBX, ECX and EDX, for the hypervisor and for guests.
pub fn cpuid(leaf: u32, subleaf: u32) -> [u32; 4] {
    let mut values = ThisCpu.cpuid(leaf, subleaf);
    for feature in HIDDEN.get().into_iter().flatten() {
        feature.remove_from(leaf, subleaf, &mut values);
    }
    values
}

/// The same as [`cpuid`], by name.
pub fn features() -> CpuId<impl CpuIdReader> {
    CpuId::with_cpuid_reader(|leaf, subleaf| {
        let [eax, ebx, ecx, edx] = cpuid(leaf, subleaf);
        CpuIdResult { eax, ebx, ecx, edx }
    })
}

/// The CPU as it is, with nothing hidden.
pub struct ThisCpu;

impl Cpu for ThisCpu {
    fn cpuid(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        let result = raw_cpuid::cpuid!(leaf, subleaf);
        [result.eax, result.ebx, result.ecx, result.edx]
    }

    fn msr(&self, index: u32) -> u64 {
        // A hypervisor beneath us may lack an MSR that it announces. Zero then names what is missing.
        msr::try_read(index).unwrap_or(0)
    }

    fn accepts_sbpb(&self) -> bool {
        const SBPB: u64 = 1 << 7;
        // SAFETY: this only forgets branch predictions.
        unsafe { msr::try_write(IA32_PRED_CMD, SBPB) }
    }
}
