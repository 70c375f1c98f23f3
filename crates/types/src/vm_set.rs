//! Sets of VMs, and log records that say which VMs they are about.

use core::fmt;

use log::{Level, Record};

const LOG_KEY: &str = "vms";

/// Some VMs, by their positions in the scenario, which has at most 32.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VmSet(u32);

impl VmSet {
    pub const CAPACITY: usize = u32::BITS as usize;

    pub const fn only(vm: usize) -> Self {
        Self(1 << vm)
    }

    pub const fn contains(self, vm: usize) -> bool {
        self.0 & Self::only(vm).0 != 0
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..Self::CAPACITY).filter(move |&vm| self.contains(vm))
    }

    /// Logs a message that tells something of these VMs. Who may read it follows from them.
    pub fn log(self, level: Level, message: fmt::Arguments) {
        log::log!(level, (LOG_KEY) = self.0; "{message}");
    }

    /// The VMs that a record tells something of.
    pub fn of_record(record: &Record) -> Self {
        let bits = record.key_values().get(LOG_KEY.into()).and_then(|value| value.to_u64());
        Self(bits.unwrap_or(0) as u32)
    }
}

impl FromIterator<usize> for VmSet {
    fn from_iter<I: IntoIterator<Item = usize>>(vms: I) -> Self {
        Self(vms.into_iter().fold(0, |bits, vm| bits | Self::only(vm).0))
    }
}
