//! Messages about VMs. Each record says which VMs it is about, and no guest can flood the log.

#[cfg(test)]
mod tests;
mod throttle;

use alloc::vec::Vec;
use core::fmt;

use bulkhead_hal::Host;
use bulkhead_passthrough::RateLimitedLog;
use bulkhead_scenario::Scenario;
use bulkhead_types::VmSet;
use log::Level;
use spin::Mutex;
use throttle::Throttle;

/// The rations of messages, which outlast a post-launched VM's destruction.
pub struct Log {
    scenario: &'static Scenario,
    host: &'static dyn Host,
    /// One for each VM of the scenario, and a last one for devices that are no VM's.
    throttles: Vec<Mutex<Throttle>>,
}

impl Log {
    pub fn new(scenario: &'static Scenario, host: &'static dyn Host) -> Self {
        let throttles = (0..=scenario.vms.len()).map(|_| Mutex::default()).collect();
        Self { scenario, host, throttles }
    }

    pub fn of_vm(&'static self, id: usize) -> VmLog {
        VmLog { log: self, id }
    }

    /// Takes one message from the ration of `cause`, if it has any left.
    fn admit(&self, cause: Option<usize>, level: Level) -> bool {
        let throttle = &self.throttles[cause.unwrap_or(self.scenario.vms.len())];
        let admitted = throttle.lock().admit(self.host.now(), self.host.ticks_per_second());
        if let Some(count @ 1..) = admitted {
            let name = cause.map_or("devices of no VM", |vm| &self.scenario.vms[vm].name);
            VmSet::from_iter(cause).log(level, format_args!("{name}: {count} messages suppressed"));
        }
        admitted.is_some()
    }
}

impl RateLimitedLog for Log {
    fn warn_ratelimited(&self, cause: Option<usize>, about: VmSet, message: fmt::Arguments) {
        if self.admit(cause, Level::Warn) {
            about.log(Level::Warn, message);
        }
    }
}

/// Logs messages about one VM, after its name.
#[derive(Clone, Copy)]
pub struct VmLog {
    log: &'static Log,
    id: usize,
}

impl VmLog {
    /// Logs a message, unless the VM has caused too many of late.
    pub fn ratelimited(self, level: Level, message: fmt::Arguments) {
        if self.log.admit(Some(self.id), level) {
            self.always(level, message);
        }
    }

    /// For a message that the guest cannot cause again without the operator.
    pub fn always(self, level: Level, message: fmt::Arguments) {
        let name = &self.log.scenario.vms[self.id].name;
        VmSet::only(self.id).log(level, format_args!("{name}: {message}"));
    }
}
