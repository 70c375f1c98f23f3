//! Brings each CPU's TSC in step with CPU 0's, one CPU at a time.
//!
//! Guests are promised one clock on all CPUs, and some firmware leaves TSCs apart.

use core::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering::SeqCst};

use bulkhead_platform::processor::tsc_skew::{self, Exchange};

use super::AP_TIMEOUT_SECONDS;
use crate::cpu::{local, tsc};
use crate::irq::apic;

/// The first exchanges are slow, since they wait for a CPU to wake and for caches to fill.
const EXCHANGES: usize = 6;
/// A write of the TSC itself misses by its own duration, which the next round takes off.
const CORRECTIONS: usize = 3;
const NOBODY: usize = 0;

/// The CPU that is to answer.
static PARTNER: AtomicUsize = AtomicUsize::new(NOBODY);
/// Odd while a question is open. The partner first sets its TSC back, and then reads it.
static TURN: AtomicU64 = AtomicU64::new(0);
static CORRECTION: AtomicI64 = AtomicI64::new(0);
static ANSWER: AtomicU64 = AtomicU64::new(0);

/// On CPU 0, for a CPU that calls [`answer`] when it is kicked. Says whether it is now in step.
pub fn bring_in_step(cpu: usize) -> bool {
    PARTNER.store(cpu, SeqCst);
    apic::kick(cpu);
    let moved = correct();
    PARTNER.store(NOBODY, SeqCst);
    if let Some(ticks) = moved.filter(|&ticks| ticks != 0) {
        log::warn!("warning: CPU {cpu}'s TSC was {ticks:+} ticks from CPU 0's; it is now in step");
    }
    moved.is_some()
}

/// Gives the skew that there was, or `None` if one is left.
fn correct() -> Option<i64> {
    let (mut first, mut lateness) = (None, 0);
    for _ in 0..=CORRECTIONS {
        let mut exchanges = [Exchange::default(); EXCHANGES];
        for exchange in &mut exchanges {
            *exchange = ask(0)?;
        }
        let Some(skew) = tsc_skew::measure(exchanges) else { return Some(first.unwrap_or(0)) };
        // What a correction has left over, the next would add again.
        if first.is_some() {
            lateness = skew.wrapping_add(lateness);
        }
        first.get_or_insert(skew);
        ask(skew.wrapping_add(lateness))?;
    }
    None
}

fn ask(correction: i64) -> Option<Exchange> {
    CORRECTION.store(correction, SeqCst);
    let question = TURN.load(SeqCst) | 1;
    let before = tsc::now_in_order();
    TURN.store(question, SeqCst);
    let is_answered =
        tsc::spin_until(AP_TIMEOUT_SECONDS * 1_000_000, || TURN.load(SeqCst) != question);
    let after = tsc::now_in_order();
    is_answered.then(|| Exchange { before, answer: ANSWER.load(SeqCst), after })
}

/// On any other CPU: answers for as long as it is the one that is asked.
pub fn answer() {
    let this = local::current().index();
    while PARTNER.load(SeqCst) == this {
        let turn = TURN.load(SeqCst);
        // The question may be for the next partner already.
        if turn.is_multiple_of(2) || PARTNER.load(SeqCst) != this {
            core::hint::spin_loop();
            continue;
        }
        let ticks = CORRECTION.load(SeqCst);
        if ticks != 0 {
            // SAFETY: this CPU has done nothing yet but start.
            unsafe { tsc::set_back(ticks) };
        }
        ANSWER.store(tsc::now_in_order(), SeqCst);
        TURN.store(turn + 1, SeqCst);
    }
}
