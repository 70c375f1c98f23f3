//! The CPU's generator of random numbers.

use raw_cpuid::CpuId;
use x86::random::{rdrand64, rdseed64};

/// Both instructions may run dry for a moment.
const ATTEMPTS: usize = 1000;

pub fn number() -> Option<u64> {
    let cpuid = CpuId::new();
    let has_rdseed = (cpuid.get_extended_feature_info()).is_some_and(|info| info.has_rdseed());
    let has_rdrand = (cpuid.get_feature_info()).is_some_and(|info| info.has_rdrand());
    let draw = |instruction: unsafe fn(&mut u64) -> bool| {
        (0..ATTEMPTS).find_map(|_| {
            let mut value = 0;
            // SAFETY: the CPU has the instruction.
            let succeeded = unsafe { instruction(&mut value) };
            // Some AMD CPUs claim success while they give all zeros or all ones.
            (succeeded && ![0, u64::MAX].contains(&value)).then_some(value)
        })
    };
    if has_rdseed && let Some(seed) = draw(rdseed64) {
        return Some(seed);
    }
    if has_rdrand { draw(rdrand64) } else { None }
}
