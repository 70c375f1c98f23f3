//! Time, by the TSC.

use core::time::Duration;

use spin::Lazy;

use crate::cpu::{cpuid, rdtsc};
use crate::smp;

/// How long a guest waits for something that should come at once. A loaded workstation needs it.
const TIMEOUT: Duration = Duration::from_secs(20);

/// The hypervisor's word for it. Where there is none, as on a bare emulator, a guess of 1 GHz.
pub fn ticks_per_second() -> u64 {
    const FIRST_LEAF: u32 = 0x4000_0000;
    const TIMING_LEAF: u32 = 0x4000_0010;
    static RATE: Lazy<u64> = Lazy::new(|| {
        let has_leaf = (TIMING_LEAF..FIRST_LEAF + 0x100).contains(&cpuid(FIRST_LEAF, 0).eax);
        if has_leaf { u64::from(cpuid(TIMING_LEAF, 0).eax) * 1000 } else { 1_000_000_000 }
    });
    *RATE
}

pub fn ticks(duration: Duration) -> u64 {
    (duration.as_nanos() * u128::from(ticks_per_second()) / 1_000_000_000) as u64
}

pub fn since(start: u64) -> Duration {
    Duration::from_nanos(
        (u128::from(rdtsc() - start) * 1_000_000_000 / u128::from(ticks_per_second())) as u64,
    )
}

fn spin_until(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let deadline = rdtsc() + ticks(limit);
    loop {
        let late = rdtsc() >= deadline;
        if condition() {
            return true;
        } else if late {
            return false;
        }
        if smp::has_started_another() {
            // On QEMU's one thread, that CPU could else wait many seconds for its turn.
            core::hint::spin_loop();
        }
    }
}

/// Spins until `condition` holds, and says whether it came to that.
#[must_use]
pub fn eventually(condition: impl FnMut() -> bool) -> bool {
    spin_until(TIMEOUT, condition)
}

pub fn delay(duration: Duration) {
    spin_until(duration, || false);
}

/// Checks that a counter, which wraps after `mask`, rises at `hertz`. Each reading is bracketed by
/// the TSC, so a VM that is kept waiting widens the bounds rather than fails.
#[track_caller]
pub fn check_rate(hertz: u64, mask: u32, read: impl Fn() -> u32) {
    let sample = || (rdtsc(), read(), rdtsc());
    let (before_first, first, after_first) = sample();
    delay(Duration::from_millis(10));
    let (before_second, second, after_second) = sample();
    let cycles =
        |ticks| (u128::from(ticks) * u128::from(hertz) / u128::from(ticks_per_second())) as u64;
    // The slack is for the rounding of the TSC's rate to kilohertz.
    let least = cycles(before_second - after_first) * 999 / 1000;
    let most = cycles(after_second - before_first) * 1001 / 1000;
    let counted = second.wrapping_sub(first) & mask;
    let above_least = counted.wrapping_sub(least as u32) & mask;
    crate::check!(
        u64::from(above_least) <= most - least,
        "counted {counted}, not {least} to {most}"
    );
}
