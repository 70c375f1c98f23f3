//! Time, by the TSC.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

const MICROS_PER_SECOND: u64 = 1_000_000;
/// Until calibration, time-outs assume a fast CPU, and so are never too short.
const ASSUMED_HZ: u64 = 5_000_000_000;

static HZ: AtomicU64 = AtomicU64::new(0);

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: every 64-bit CPU has the instruction.
    unsafe { x86::time::rdtsc() }
}

#[inline]
pub fn hz() -> u64 {
    match HZ.load(Relaxed) {
        0 => ASSUMED_HZ,
        hz => hz,
    }
}

pub fn set_hz(hz: u64) {
    HZ.store(hz, Relaxed);
}

pub fn to_micros(ticks: u64) -> u64 {
    ticks / (hz() / MICROS_PER_SECOND)
}

/// Spins until `condition` holds or the time is up, and says whether it held.
pub fn spin_until(micros: u64, mut condition: impl FnMut() -> bool) -> bool {
    let start = now();
    while !condition() {
        if to_micros(now().saturating_sub(start)) >= micros {
            return condition();
        }
        core::hint::spin_loop();
    }
    true
}

pub fn delay(micros: u64) {
    spin_until(micros, || false);
}
