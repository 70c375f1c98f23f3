//! A physical CPU's one timer, shared by the running vCPU and everything else on that CPU.

use bulkhead_hal::{Host, NEVER};

#[derive(Clone, Copy, Debug)]
pub struct HostTimer {
    /// The earliest deadline other than the running vCPU's own.
    limit: u64,
    armed: u64,
}

impl Default for HostTimer {
    fn default() -> Self {
        Self { limit: NEVER, armed: NEVER }
    }
}

impl HostTimer {
    /// No deadline is this, so the next [`HostTimer::arm`] reaches the hardware.
    const UNKNOWN: u64 = NEVER - 1;

    /// Begins a turn. Whatever was armed may have fired meanwhile, even early.
    pub(crate) fn set_limit(&mut self, limit: u64) {
        self.limit = limit;
        if self.armed != NEVER {
            self.armed = Self::UNKNOWN;
        }
    }

    pub fn is_due(&self, now: u64) -> bool {
        self.armed <= now
    }

    #[inline]
    pub fn arm(&mut self, host: &dyn Host, own_deadline: u64) {
        let deadline = own_deadline.min(self.limit);
        if deadline != self.armed {
            self.armed = deadline;
            host.set_timer(deadline);
        }
    }
}
