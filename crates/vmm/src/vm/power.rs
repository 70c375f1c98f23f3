//! The work of starting and stopping a VM.
//!
//! Anyone may ask a VM to stop, at any time. All the work that follows is done in steps by the CPU
//! of its first vCPU, in that vCPU's own share of the CPU. No step spins for another CPU or a device.

use core::fmt;

use bulkhead_hal::NEVER;
use bulkhead_scenario::OnCrash;
use bulkhead_types::task::{select, wait_until, yield_now};
use log::Level;

use super::{Event, Halt, ShutdownReason, State, Vm};

/// How often a VM that is stopping looks whether its vCPUs, devices and console have finished.
pub(crate) const CHECKS_PER_SECOND: u64 = 1000;

impl Vm {
    /// Loads and starts a VM that starts at boot, unless it is on already.
    pub fn power_on(&self) -> bool {
        let accepted = self.lifecycle.apply(Event::PowerOn).is_some();
        if accepted {
            self.env.events.powered_on();
            self.schedule_step();
        }
        accepted
    }

    /// Starts a post-launched VM that has been created or reset.
    pub fn start(&self) -> bool {
        self.start_vcpus(Event::Start)
    }

    /// Asks the VM to stop, and says whether this is the first reason that it has been given.
    pub fn stop(&self, reason: ShutdownReason) -> bool {
        self.stop_vcpus(Event::Stop(reason))
    }

    /// Asks a post-launched VM to pause or to end, and says whether it was not doing so already.
    /// Once it is `Paused` or `Destroyed`, no vCPU runs and no device does DMA.
    pub fn halt(&self, halt: Halt) -> bool {
        self.stop_vcpus(Event::Halt(halt))
    }

    /// Makes a paused VM as it was when it was created, but for its memory.
    pub async fn reset(&self) -> bool {
        let accepted = self.lifecycle.apply(Event::Reset).is_some();
        if accepted {
            self.vcpus.iter().for_each(|vcpu| vcpu.set_entry(None));
            self.ioreqs.free_slots();
            self.reset_devices().await;
        }
        accepted
    }

    /// Puts every device in the state that it has at power-on.
    pub async fn reset_devices(&self) {
        self.devices.bus.reset(self);
        yield_now().await;
        self.pci.reset().await;
    }

    /// Whether the VM runs, and may not be stopped or changed by the Service VM.
    pub fn is_protected(&self) -> bool {
        self.config.is_critical()
            && self.lifecycle.is_running()
            && self.ioreqs.requested_shutdown().is_none()
    }

    /// Logs why it has crashed. That is never held back if only the operator can start it again.
    pub fn report_crash(&self, cause: fmt::Arguments) {
        let message = format_args!("crashed: {cause}");
        if self.config.is_post_launched() || self.restarts_after(ShutdownReason::Crash) {
            self.log.ratelimited(Level::Error, message);
        } else {
            self.log.always(Level::Error, message);
        }
    }

    fn schedule_step(&self) {
        self.lifecycle.step_by(0);
        self.vcpus[0].kick.send();
    }

    fn start_vcpus(&self, event: Event) -> bool {
        let accepted = self.lifecycle.apply(event).is_some();
        if accepted {
            self.clock.note_start();
            self.env.events.starting(self);
            self.log.ratelimited(Level::Info, format_args!("started"));
            self.devices.tick_by(0);
            self.vcpus.follow_vm();
        }
        accepted
    }

    fn stop_vcpus(&self, event: Event) -> bool {
        // A step that saw the state before the request could take a vCPU that is just starting for
        // one that has stopped.
        let accepted = self.lifecycle.apply_and(event, || self.vcpus.follow_vm()).is_some();
        if accepted {
            self.schedule_step();
        }
        accepted
    }

    /// Takes the step that is due.
    pub(crate) async fn step(&self) {
        self.lifecycle.clear_deadline();
        let host = self.env.host;
        let next = match self.state() {
            State::Scrubbing => Some(self.boot().await),
            State::Stopping(_) | State::Halting(_) => self.stop_devices().await,
            State::Draining(reason) => self.drain(reason).await,
            State::Quiescing(_) => self.quiesce(),
            State::Ended(reason) => self.report_end(reason),
            State::Created | State::Running | State::Off | State::Paused | State::Destroyed => {
                Some(NEVER)
            }
        };
        let soon = || host.now() + host.ticks_per_second() / CHECKS_PER_SECOND;
        self.lifecycle.step_by(next.unwrap_or_else(soon));
    }

    // Each step says when the next is due, or gives `None` if it has to wait for something.

    async fn boot(&self) -> u64 {
        // Scrubbing can take seconds, and the operator may stop the VM meanwhile.
        let is_stopped = || self.state() != State::Scrubbing;
        select(self.memory.scrub(), wait_until(is_stopped)).await;
        if !is_stopped() {
            self.load().await;
            self.vcpus.bring_online();
            self.reset_devices().await;
            self.start_vcpus(Event::Loaded);
        }
        NEVER
    }

    async fn stop_devices(&self) -> Option<u64> {
        // A device that has just been assigned may still be in its first reset.
        if !self.vcpus.have_stopped() || !self.pci.assignment.advance_reset() {
            return None;
        }
        self.pci.begin_stop().await;
        if let Some(State::Draining(reason)) = self.lifecycle.apply(Event::VcpusStopped) {
            self.env.events.stopped(self, reason);
        }
        yield_now().await;
        Some(0)
    }

    fn quiesce(&self) -> Option<u64> {
        if !self.pci.assignment.advance_reset() {
            return None;
        }
        if self.lifecycle.apply(Event::Drained { restart: false }) == Some(State::Destroyed) {
            // The CPUs that hold the VM let go of it when they next look.
            self.vcpus.follow_vm();
            self.devices.tick_by(0);
        }
        Some(NEVER)
    }

    async fn drain(&self, reason: ShutdownReason) -> Option<u64> {
        if self.config.is_service() {
            self.env.events.end_borrowers().await;
        }
        let restart = self.restarts_after(reason);
        let devices_are_reset = self.pci.assignment.advance_reset();
        // A restart never waits for the console. What is left stays queued, ahead of the new output.
        let console_is_done = self.devices.drain_console(self) || restart;
        if !(devices_are_reset && console_is_done) {
            return None;
        }
        let now = self.env.host.now();
        let Some(next) = self.lifecycle.apply(Event::Drained { restart }) else {
            return Some(NEVER);
        };
        self.log_shutdown(reason, next);
        if restart {
            self.log.ratelimited(Level::Info, format_args!("restarting"));
            let ticks_run = now.saturating_sub(self.clock.started_at());
            return Some(
                now + self.lifecycle.back_off(ticks_run, self.env.host.ticks_per_second()),
            );
        }
        if next == State::Off {
            self.env.events.powered_off();
        }
        Some(now)
    }

    fn report_end(&self, reason: ShutdownReason) -> Option<u64> {
        let restart = self.restarts_after(reason);
        if !self.ioreqs.report_end(restart) {
            return None;
        }
        self.lifecycle.apply(Event::Reported);
        Some(NEVER)
    }

    fn restarts_after(&self, reason: ShutdownReason) -> bool {
        match reason {
            ShutdownReason::Reboot | ShutdownReason::Watchdog => true,
            ShutdownReason::Crash => self.config.settings.on_crash == OnCrash::Restart,
            ShutdownReason::PowerOff | ShutdownReason::Exit(_) | ShutdownReason::Stopped => false,
        }
    }

    fn log_shutdown(&self, reason: ShutdownReason, next: State) {
        let level = if reason.is_failure() { Level::Error } else { Level::Info };
        // Only the operator can start a VM that is off, so its last line is never held back.
        let say = |message: fmt::Arguments| match next {
            State::Off => self.log.always(level, message),
            _ => self.log.ratelimited(level, message),
        };
        match reason {
            ShutdownReason::PowerOff => say(format_args!("powered off")),
            ShutdownReason::Exit(status) => say(format_args!("exited with status {status}")),
            ShutdownReason::Watchdog => say(format_args!("crashed: its watchdog expired")),
            ShutdownReason::Stopped => say(format_args!("stopped")),
            ShutdownReason::Reboot | ShutdownReason::Crash => {}
        }
    }
}
