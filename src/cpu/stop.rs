//! Stopping every CPU but one, at the end of a run.

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::local;

/// The block of the CPU that is ending the run, or 0.
static ENDING_CPU: AtomicU64 = AtomicU64::new(0);

/// Makes this CPU the one that ends the run, or halts it if another is.
pub fn claim_the_end() {
    _ = ENDING_CPU.compare_exchange(0, local::block(), SeqCst, SeqCst);
    halt_if_ended();
}

/// Halts this CPU if another is ending the run.
pub fn halt_if_ended() {
    if ![0, local::block()].contains(&ENDING_CPU.load(SeqCst)) {
        halt();
    }
}

pub fn halt() -> ! {
    loop {
        x86_64::instructions::hlt();
    }
}
