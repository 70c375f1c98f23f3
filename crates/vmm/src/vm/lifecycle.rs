//! A VM's states, and every legal transition between them.
//!
//! ```text
//! At boot:        Created -> Scrubbing -> Running -> Stopping -> Draining -> Off
//!                                ^------------ restart --------------'
//! Post-launched:  Created -> Running -> Stopping -> Draining -> Ended -> Off
//!                 any of those -> Halting -> Quiescing -> Paused -> Created
//!                                                     `-> Destroyed
//! ```

use core::sync::atomic::Ordering::SeqCst;

use bulkhead_hal::NEVER;
use bulkhead_types::sync::{AtomicBool, AtomicU64};
use spin::Mutex;

/// The wait before a restart starts at this part of a second, and doubles for each one in a row.
const FIRST_BACK_OFF: u64 = 128;
const MAX_DOUBLINGS: u32 = 5;
/// A VM that has run for this many seconds has recovered, and starts again from the shortest wait.
const RECOVERY: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShutdownReason {
    PowerOff,
    Exit(u64),
    Reboot,
    Watchdog,
    /// Whoever found the cause has logged it.
    Crash,
    /// The operator has stopped it.
    Stopped,
}

impl ShutdownReason {
    pub fn is_failure(self) -> bool {
        matches!(self, Self::Exit(1..) | Self::Watchdog | Self::Crash)
    }
}

/// Why the Service VM stops a post-launched VM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    Pause,
    Destroy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Created,
    /// Its RAM is being zeroed, and its kernel loaded.
    Scrubbing,
    Running,
    /// Some of its vCPUs may still run.
    Stopping(ShutdownReason),
    /// Its devices are being reset, and its last output is on its way to the console.
    Draining(ShutdownReason),
    /// The device model has yet to be told how it ended.
    Ended(ShutdownReason),
    Off,
    /// Some of its vCPUs may still run.
    Halting(Halt),
    /// Its devices are being reset.
    Quiescing(Halt),
    Paused,
    Destroyed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The hypervisor or the operator turns on a VM that starts at boot.
    PowerOn,
    /// Its RAM is scrubbed, and its kernel is loaded.
    Loaded,
    /// The Service VM starts a post-launched VM.
    Start,
    Stop(ShutdownReason),
    Halt(Halt),
    VcpusStopped,
    /// Its devices are reset. Unless it restarts or was halted, its console is empty too.
    Drained {
        restart: bool,
    },
    /// The device model has been told how the VM ended.
    Reported,
    /// The Service VM makes a paused VM ready to start again.
    Reset,
}

/// The state that `event` leads to, or `None` if it is not legal now.
pub fn transition(state: State, event: Event, post_launched: bool) -> Option<State> {
    use State::*;
    Some(match (state, event, post_launched) {
        (Created | Off, Event::PowerOn, false) => Scrubbing,
        (Scrubbing, Event::Loaded, false) => Running,
        (Created, Event::Start, true) => Running,

        (Scrubbing | Running, Event::Stop(reason), _) => Stopping(reason),
        (Stopping(reason), Event::VcpusStopped, _) => Draining(reason),
        (Draining(_), Event::Drained { restart: true }, false) => Scrubbing,
        (Draining(_), Event::Drained { restart: false }, false) => Off,
        (Draining(reason), Event::Drained { .. }, true) => Ended(reason),
        (Ended(_), Event::Reported, true) => Off,

        (
            Created | Running | Stopping(_) | Draining(_) | Ended(_) | Off,
            Event::Halt(halt),
            true,
        ) => Halting(halt),
        (
            Halting(Halt::Pause) | Quiescing(Halt::Pause) | Paused,
            Event::Halt(Halt::Destroy),
            true,
        ) => Halting(Halt::Destroy),
        (Halting(halt), Event::VcpusStopped, true) => Quiescing(halt),
        (Quiescing(Halt::Pause), Event::Drained { .. }, true) => Paused,
        (Quiescing(Halt::Destroy), Event::Drained { .. }, true) => Destroyed,
        (Paused, Event::Reset, true) => Created,
        _ => return None,
    })
}

struct Progress {
    state: State,
    restarts_in_a_row: u32,
}

pub struct Lifecycle {
    post_launched: bool,
    progress: Mutex<Progress>,
    /// For its timers, which must not wait for whoever else asks for its state.
    is_running: AtomicBool,
    /// When the next step is due.
    deadline: AtomicU64,
}

impl Lifecycle {
    pub(super) fn new(post_launched: bool) -> Self {
        let progress = Progress { state: State::Created, restarts_in_a_row: 0 };
        Self {
            post_launched,
            progress: Mutex::new(progress),
            is_running: AtomicBool::new(false),
            deadline: AtomicU64::new(NEVER),
        }
    }

    pub fn state(&self) -> State {
        self.progress.lock().state
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        self.is_running.load(SeqCst)
    }

    /// Gives the new state, if the event is legal now.
    pub(super) fn apply(&self, event: Event) -> Option<State> {
        self.apply_and(event, || {})
    }

    /// Likewise, and if it is, runs `then` before any CPU can see the new state.
    pub(super) fn apply_and(&self, event: Event, then: impl FnOnce()) -> Option<State> {
        let mut progress = self.progress.lock();
        progress.state = transition(progress.state, event, self.post_launched)?;
        self.is_running.store(progress.state == State::Running, SeqCst);
        then();
        Some(progress.state)
    }

    /// Counts a restart, and gives the ticks to wait before it.
    pub(super) fn back_off(&self, ticks_run: u64, ticks_per_second: u64) -> u64 {
        let count = &mut self.progress.lock().restarts_in_a_row;
        if ticks_run > RECOVERY * ticks_per_second {
            *count = 0;
        }
        let wait = (ticks_per_second / FIRST_BACK_OFF) << (*count).min(MAX_DOUBLINGS);
        *count = count.saturating_add(1);
        wait
    }

    #[inline]
    pub(crate) fn deadline(&self) -> u64 {
        self.deadline.load(SeqCst)
    }

    pub(super) fn step_by(&self, deadline: u64) {
        self.deadline.fetch_min(deadline, SeqCst);
    }

    pub(super) fn clear_deadline(&self) {
        self.deadline.store(NEVER, SeqCst);
    }
}
