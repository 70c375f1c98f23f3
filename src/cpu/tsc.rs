//! Time, by the TSC.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use x86::msr::{IA32_TIME_STAMP_COUNTER, IA32_TSC_ADJUST};

use super::{features, msr};

const MICROS_PER_SECOND: u64 = 1_000_000;
/// Until calibration, time-outs assume a fast CPU, and so are never too short.
const ASSUMED_HZ: u64 = 5_000_000_000;

static HZ: AtomicU64 = AtomicU64::new(0);

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: every 64-bit CPU has the instruction.
    unsafe { x86::time::rdtsc() }
}

/// The time after all earlier instructions, and before all later ones.
pub fn now_in_order() -> u64 {
    // SAFETY: these only wait.
    let fence =
        || unsafe { core::arch::asm!("mfence", "lfence", options(nostack, preserves_flags)) };
    fence();
    let time = now();
    fence();
    time
}

/// Sets this CPU's TSC back by `ticks`, if the CPU lets it.
///
/// # Safety
/// Nothing holds a time that was read on this CPU.
pub unsafe fn set_back(ticks: i64) {
    let adjustable =
        features().get_extended_feature_info().is_some_and(|it| it.has_tsc_adjust_msr());
    // The adjustment changes by an exact amount. A write of the TSC itself comes a little late.
    let register = if adjustable { IA32_TSC_ADJUST } else { IA32_TIME_STAMP_COUNTER };
    if let Some(value) = msr::try_read(register) {
        // SAFETY: the caller vouches for it.
        unsafe { msr::try_write(register, value.wrapping_sub_signed(ticks)) };
    }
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
