//! Measures what other VMs' attacks cost it, one phase after another.
//!
//! | Argument | Meaning |
//! |---|---|
//! | `measure` | `lateness`, `share` or `restart` |
//! | `phases` | a list such as `none,lend,flood+reboot` |
//! | `aggressors` | how many other peers its shared memory has |
//!
//! After each phase it prints `result PHASE`, and then words such as `rounds=3` and `rtc=1400`.
//! Times are in ticks of the TSC.

#![no_std]
#![no_main]

mod lateness;
mod phase;
mod restart;
mod share;

use bulkhead_guests::attack::Arena;
use bulkhead_guests::cpu::rdtsc;
use bulkhead_guests::{boot, guest, interrupts};

guest!(main);

/// The scenario makes this VM the error handler, so that it does not wait for a dead aggressor.
const ERROR_VECTOR: u8 = 0xee;

fn main() {
    let started_at = rdtsc();
    interrupts::set_handler(ERROR_VECTOR, |_| panic!("an aggressor has failed"));
    let arena = Arena::enter();
    let phases = boot::argument("phases").expect("phases").split(',');
    match boot::argument("measure") {
        Some("lateness") => lateness::measure(&arena, phases),
        Some("share") => share::measure(&arena, phases),
        Some("restart") => restart::measure(&arena, started_at, phases),
        other => panic!("cannot measure {other:?}"),
    }
}
