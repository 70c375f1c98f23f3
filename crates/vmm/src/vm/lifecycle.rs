//! Starting, stopping and restarting a VM.
//!
//! Anyone may ask a VM to stop, at any time. All the work that follows is done by the CPU of its
//! first vCPU, in short steps, so that it costs no other VM anything.
//!
//! ```text
//! Created -> Scrubbing -> Running -> Stopping -> Draining -> Off
//!                ^------------------ restart ------'
//! ```
//!
//! A post-launched VM is loaded by the device model and skips `Scrubbing`. The Service VM moves it
//! between `Created`, `Running`, `Paused` and `Destroyed`.

use core::{fmt, sync::atomic::Ordering::SeqCst};

use bulkhead_devices::{Board, Device};
use bulkhead_scenario::OnCrash;
use log::Level;

use super::Vm;
use crate::{host::NEVER, vcpu::Requests};

/// RAM is scrubbed in pieces of this size, which take about a millisecond.
const SCRUB_STEP: usize = 8 << 20;
/// How often a VM that is stopping looks whether its vCPUs and its console have finished.
const CHECKS_PER_SECOND: u64 = 1000;
/// The wait before a restart starts at this part of a second, and doubles for each one in a row.
const FIRST_BACK_OFF: u64 = 128;
const MAX_DOUBLINGS: u32 = 5;
/// A VM that has run for this many seconds has recovered, and restarts at once.
const RECOVERY: u64 = 10;

/// Why a VM stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    PowerOff,
    Exit(u64),
    Reboot,
    Watchdog,
    /// Whoever found the cause has logged it.
    Crash,
    /// The operator has stopped it.
    Stopped,
}

impl Ending {
    pub fn is_failure(self) -> bool {
        matches!(self, Self::Exit(1..) | Self::Watchdog | Self::Crash)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Created,
    /// This many bytes of its RAM are zero.
    Scrubbing(usize),
    Running,
    /// Some of its vCPUs may still run.
    Stopping(Ending),
    /// Its devices are being reset, and its last words are on their way to the console.
    Draining(Ending),
    /// The device model has yet to be told how it ended.
    Ended(Ending),
    Off,
    Paused,
    Destroyed,
}

#[derive(Default)]
pub(super) struct Lifecycle {
    state: State,
    restarts_in_a_row: u32,
}

impl Vm {
    pub fn state(&self) -> State {
        self.lifecycle.lock().state
    }

    pub(super) fn is_powered(&self) -> bool {
        self.state() == State::Running
    }

    /// Moves to `next` if the present state is one that `allowed` accepts, and says whether it was.
    pub fn change_state(&self, allowed: impl FnOnce(State) -> bool, next: State) -> bool {
        let state = &mut self.lifecycle.lock().state;
        let allowed = allowed(*state);
        if allowed {
            *state = next;
        }
        allowed
    }

    /// The first vCPU goes last, so that the others are ready for its IPIs.
    fn tell_vcpus(&self) {
        self.vcpus.iter().rev().for_each(|vcpu| vcpu.request(Requests::FOLLOW_VM));
    }

    fn schedule_chores(&self) {
        self.chores_due.store(0, SeqCst);
        self.vcpus[0].wake();
    }

    /// Loads and starts a VM that starts at boot, unless it is on already.
    pub fn power_on(&self) -> bool {
        let was_off = |state| matches!(state, State::Created | State::Off);
        let accepted = !self.is_post_launched() && self.change_state(was_off, State::Scrubbing(0));
        if accepted {
            self.vmm.vm_powered_on();
            self.schedule_chores();
        }
        accepted
    }

    /// Asks the VM to stop, and says whether this is the first reason that it has been given.
    pub fn stop(&self, ending: Ending) -> bool {
        let is_on = |state| matches!(state, State::Running | State::Scrubbing(_));
        let accepted = self.change_state(is_on, State::Stopping(ending));
        if accepted {
            self.tell_vcpus();
            self.schedule_chores();
        }
        accepted
    }

    /// Logs why it has crashed. That is never held back if only the operator can start it again.
    pub fn report_crash(&self, cause: fmt::Arguments) {
        match self.is_post_launched() || self.restarts_after(Ending::Crash) {
            true => self.report(Level::Error, format_args!("crashed: {cause}")),
            false => log::error!("{}: crashed: {cause}", self.name()),
        }
    }

    /// Puts every device in the state that it has at power-on.
    pub fn reset_devices(&self) {
        self.bus.reset(self);
        self.io.reset();
    }

    /// Starts the vCPUs of a VM that is loaded and in state `from`.
    pub fn launch(&self, from: State) -> bool {
        let accepted = self.change_state(|state| state == from, State::Running);
        if accepted {
            self.started_at.store(self.now(), SeqCst);
            self.vmm.set_failed(self.id, false);
            self.vmm.failures.publish(self);
            self.report(Level::Info, format_args!("started"));
            self.wake_at(0);
            self.tell_vcpus();
        }
        accepted
    }

    /// Moves to `next`, and returns once no vCPU runs and no device does DMA.
    pub fn halt(&self, next: State) {
        self.change_state(|_| true, next);
        self.tell_vcpus();
        self.await_vcpus(|vcpu| vcpu.has_stopped());
        self.io.stop();
        self.wake_at(0);
    }

    /// Takes the next step if one is due, and says when the one after is.
    #[inline]
    pub fn advance(&self, now: u64) -> u64 {
        if self.chores_due.load(SeqCst) <= now {
            self.chores_due.store(NEVER, SeqCst);
            self.chores_due.fetch_min(self.step(now), SeqCst);
        }
        self.chores_due.load(SeqCst)
    }

    #[cold]
    fn step(&self, now: u64) -> u64 {
        let (state, soon) = (self.state(), now + self.ticks_per_second() / CHECKS_PER_SECOND);
        let move_to = |next| self.change_state(|present| present == state, next);
        match state {
            State::Scrubbing(done) => match self.scrub(done, SCRUB_STEP) {
                0 => self.boot(state),
                count if move_to(State::Scrubbing(done + count)) => {
                    // Those who share the CPU get as much time again.
                    return if self.config.shares_cpus() { 2 * self.now() - now } else { now };
                }
                _ => {}
            },
            State::Stopping(_) if !self.vcpus.iter().all(|vcpu| vcpu.has_stopped()) => return soon,
            State::Stopping(ending) => {
                // The Service VM's end destroys its borrowers and waits for their vCPUs. None of
                // those may be in a hypercall that in turn waits for this CPU.
                let management = self.is_service().then(|| self.vmm.management.try_lock());
                if matches!(management, Some(None)) {
                    return soon;
                }
                if move_to(State::Draining(ending)) {
                    self.io.begin_stop();
                    self.vmm.vm_stopped(self, ending);
                }
                return now;
            }
            State::Draining(_) if !(self.io.advance_stop() & self.drain_console()) => return soon,
            State::Draining(ending) => return self.conclude(ending, now),
            State::Ended(ending) if !self.tell_device_model(self.restarts_after(ending)) => {
                return soon;
            }
            State::Ended(_) => drop(move_to(State::Off)),
            _ => {}
        }
        NEVER
    }

    fn boot(&self, state: State) {
        if let Err(error) = self.load() {
            self.report_crash(format_args!("{error}"));
            self.stop(Ending::Crash);
            return;
        }
        self.vcpus.iter().for_each(|vcpu| vcpu.offline.store(false, SeqCst));
        self.reset_devices();
        self.launch(state);
    }

    /// Returns whether all that the guest wrote has reached the multiplexer.
    pub(super) fn drain_console(&self) -> bool {
        self.console_uart.iter().for_each(|uart| uart.tick(self));
        self.console_uart.iter().all(|uart| uart.is_drained()) && self.console.is_drained()
    }

    fn restarts_after(&self, ending: Ending) -> bool {
        match ending {
            Ending::Reboot | Ending::Watchdog => true,
            Ending::Crash => self.config.on_crash == OnCrash::Restart,
            Ending::PowerOff | Ending::Exit(_) | Ending::Stopped => false,
        }
    }

    /// Says how the VM ended, and returns when to take the next step.
    fn conclude(&self, ending: Ending, now: u64) -> u64 {
        let restarts = self.restarts_after(ending);
        let next = match (self.is_post_launched(), restarts) {
            (true, _) => State::Ended(ending),
            (false, true) => State::Scrubbing(0),
            (false, false) => State::Off,
        };
        if !self.change_state(|state| state == State::Draining(ending), next) {
            return NEVER;
        }
        let level = if ending.is_failure() { Level::Error } else { Level::Info };
        // Only the operator can start a VM that is off, so its last line is never held back.
        let say = |message: fmt::Arguments| match next {
            State::Off => log::log!(level, "{}: {message}", self.name()),
            _ => self.report(level, message),
        };
        match ending {
            Ending::PowerOff => say(format_args!("powered off")),
            Ending::Exit(status) => say(format_args!("exited with status {status}")),
            Ending::Watchdog => say(format_args!("crashed: its watchdog expired")),
            Ending::Stopped => say(format_args!("stopped")),
            Ending::Reboot | Ending::Crash => {}
        }
        if restarts {
            self.report(Level::Info, format_args!("restarting"));
            return now + self.back_off(now);
        }
        if next == State::Off {
            self.vmm.vm_powered_off();
        }
        now
    }

    fn back_off(&self, now: u64) -> u64 {
        let second = self.ticks_per_second();
        let count = &mut self.lifecycle.lock().restarts_in_a_row;
        if now - self.started_at() > RECOVERY * second {
            *count = 0;
        }
        let wait = (second / FIRST_BACK_OFF) << (*count).min(MAX_DOUBLINGS);
        *count = count.saturating_add(1);
        wait
    }
}
