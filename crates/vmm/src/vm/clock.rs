//! A VM's own time of day, and when it last started.

use core::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use core::time::Duration;

use bulkhead_hal::Host;

pub struct VmClock {
    host: &'static dyn Host,
    /// Its reading, in seconds since 1970, when the host's TSC was zero.
    epoch: AtomicI64,
    started_at: AtomicU64,
}

impl VmClock {
    pub(super) fn new(host: &'static dyn Host, epoch: i64) -> Self {
        Self { host, epoch: epoch.into(), started_at: AtomicU64::new(0) }
    }

    /// The epoch of a clock that reads `unix_seconds` now.
    pub fn epoch_for(host: &dyn Host, unix_seconds: i64) -> i64 {
        unix_seconds - (host.now() / host.ticks_per_second()) as i64
    }

    pub(super) fn set(&self, unix_seconds: i64) {
        self.epoch.store(Self::epoch_for(self.host, unix_seconds), SeqCst);
    }

    pub(super) fn note_start(&self) {
        self.started_at.store(self.host.now(), SeqCst);
    }

    /// In the host's time.
    pub fn started_at(&self) -> u64 {
        self.started_at.load(SeqCst)
    }

    /// The time since 1970 on this clock, at a moment of the host's.
    pub fn wall_time(&self, ticks: u64) -> Duration {
        let rate = self.host.ticks_per_second();
        let seconds = self.epoch.load(SeqCst).saturating_add_unsigned(ticks / rate);
        Duration::new(seconds.max(0) as u64, (ticks % rate * 1_000_000_000 / rate) as u32)
    }
}
