//! What the fake CPUs share with each other and with the test: time, interrupts and guests.
//!
//! A CPU that sleeps really blocks. Time passes only when the test lets it or a CPU spins, so no
//! timer makes up for a wake-up that was lost.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_hal::NEVER;
use shuttle::sync::{Condvar, Mutex, MutexGuard};

use super::guest::{Guest, Who};

pub const CPUS: usize = 4;
pub const MILLISECOND: u64 = 1_000_000;

#[derive(Default)]
pub struct Core {
    pub has_loop: bool,
    pub has_ipi: bool,
    pub timer: Option<u64>,
    /// It has something to do, or has yet to find that it has not.
    pub is_awake: bool,
    pub turns_since_sleep: usize,
}

#[derive(Default)]
pub struct State {
    pub cores: [Core; CPUS],
    /// By VM and physical CPU.
    pub guests: [[Guest; CPUS]; 2],
    pub is_off: bool,
}

impl State {
    pub fn guest(&mut self, who: Who) -> &mut Guest {
        &mut self.guests[who.vm][who.cpu]
    }

    pub fn is_quiet(&self) -> bool {
        self.cores.iter().all(|core| !(core.has_loop && core.is_awake))
    }
}

pub type Locked<'a> = MutexGuard<'a, State>;

#[derive(Default)]
pub struct Board {
    now: AtomicU64,
    state: Mutex<State>,
    doorbells: [Condvar; CPUS],
    progress: Condvar,
}

impl Board {
    pub fn lock(&self) -> Locked<'_> {
        self.state.lock().unwrap()
    }

    pub fn now(&self) -> u64 {
        self.now.load(Relaxed)
    }

    /// Has a CPU that sleeps look at the state again. That is no interrupt.
    pub fn rouse(&self, state: &mut State, cpu: usize) {
        state.cores[cpu].is_awake = true;
        self.doorbells[cpu].notify_one();
    }

    pub fn sleep<'a>(&self, mut state: Locked<'a>, cpu: usize) -> Locked<'a> {
        (state.cores[cpu].is_awake, state.cores[cpu].turns_since_sleep) = (false, 0);
        if state.is_quiet() {
            self.report_progress();
        }
        self.doorbells[cpu].wait(state).unwrap()
    }

    /// Takes the interrupts that wait for a CPU, and says whether there was one.
    pub fn take_interrupt(&self, state: &mut State, cpu: usize) -> bool {
        let core = &mut state.cores[cpu];
        let has_expired = core.timer.take_if(|time| *time <= self.now()).is_some();
        std::mem::take(&mut core.has_ipi) || has_expired || state.is_off
    }

    pub fn pass_time(&self, state: &mut State, ticks: u64) {
        self.now.fetch_add(ticks, Relaxed);
        for cpu in 0..CPUS {
            if state.cores[cpu].timer.is_some_and(|time| time <= self.now()) {
                self.rouse(state, cpu);
            }
        }
    }

    /// Goes to the next timer's deadline.
    pub fn skip_to_timer(&self, state: &mut State) {
        let next = state.cores.iter().filter_map(|core| core.timer).min().unwrap_or(NEVER);
        assert!(next < 1000 * MILLISECOND, "it hangs: every CPU sleeps");
        self.pass_time(state, next.saturating_sub(self.now()));
    }

    pub fn report_progress(&self) {
        self.progress.notify_one();
    }

    /// For the test's main thread. The condition is looked at when an instruction ends, and when
    /// all CPUs sleep.
    pub fn wait_for(&self, condition: impl Fn(&mut State) -> bool) -> Locked<'_> {
        let mut state = self.lock();
        while !condition(&mut state) {
            if state.is_quiet() {
                self.skip_to_timer(&mut state);
            } else {
                state = self.progress.wait(state).unwrap();
            }
        }
        state
    }
}
