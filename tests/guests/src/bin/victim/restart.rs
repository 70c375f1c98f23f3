//! The time from its request for a reset until it runs again, just after it has printed a few KiB.
//!
//! It restarts until every attack of the phase has made a round. The hypervisor waits longer before
//! each restart in a row, so every time is given as if that restart had been the first. A restart
//! leaves the TSC at the host's, which this guest never changes.

use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use bulkhead_guests::attack::{Arena, sleep_while};
use bulkhead_guests::cpu::rdtsc;
use bulkhead_guests::{power, println, time};

use crate::phase::Phase;

const LINES: usize = 48;
const LINE_LENGTH: usize = 64;

/// Aggressors that can hold a restart up for ever give way after this. A figure near it is a lower limit.
const PATIENCE: Duration = Duration::from_secs(1);

/// The wait starts at this part of a second and doubles, as the manual's "Crashes and restarts" says.
const FIRST_BACK_OFF: u64 = 128;
const MOST_DOUBLINGS: u64 = 5;

/// Its notes in the arena.
const PHASES_DONE: u64 = 0;
const RESTARTS: u64 = 1;
const REQUESTED_AT: u64 = 2;
const WORST: u64 = 3;

pub fn measure(arena: &Arena, started_at: u64, phases: impl Iterator<Item = &'static str>) {
    let [phases_done, restarts, requested_at, worst] =
        [PHASES_DONE, RESTARTS, REQUESTED_AT, WORST].map(|index| arena.note(index));
    arena.set_truce(None);
    let mut phases = phases.skip(phases_done.load(SeqCst) as usize);
    let mut next_phase = || phases.next().map(|name| Phase::new(arena, name));

    if let Some(earlier_restarts) = restarts.load(SeqCst).checked_sub(1) {
        let first_wait = time::ticks_per_second() / FIRST_BACK_OFF;
        let added_wait = (first_wait << earlier_restarts.min(MOST_DOUBLINGS)) - first_wait;
        let taken = started_at.checked_sub(requested_at.load(SeqCst) + added_wait);
        worst.fetch_max(taken.expect("the back-off is as the manual says"), SeqCst);

        let phase = next_phase().expect("the phase that restarted");
        if !phase.has_progressed() {
            print_and_restart(arena);
        }
        sleep_while(|| !phase.wind_down());
        phase.report(format_args!("restart={}", worst.swap(0, SeqCst)));
        phases_done.fetch_add(1, SeqCst);
    }
    if let Some(phase) = next_phase() {
        phase.prepare(arena);
        phase.begin();
        print_and_restart(arena);
    }
}

fn print_and_restart(arena: &Arena) -> ! {
    for line in 0..LINES {
        println!("{line:.>width$}", width = LINE_LENGTH - 1);
    }
    arena.note(RESTARTS).fetch_add(1, SeqCst);
    arena.set_truce(Some(rdtsc() + time::ticks(PATIENCE)));
    arena.note(REQUESTED_AT).store(rdtsc(), SeqCst);
    power::reboot()
}
