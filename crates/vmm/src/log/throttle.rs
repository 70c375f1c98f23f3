//! A token bucket for messages.

/// This many messages may come at once.
pub const BURST: u64 = 64;
/// In the long run, this many may come in a second.
const RATE: u64 = 1;

#[derive(Default)]
pub struct Throttle {
    /// The time at which the whole burst will be available again.
    refilled_at: u64,
    suppressed: u64,
}

impl Throttle {
    /// If a message may be logged now, how many have been suppressed since the last that was.
    pub fn admit(&mut self, now: u64, ticks_per_second: u64) -> Option<u64> {
        let cost = ticks_per_second / RATE;
        let refilled_at = self.refilled_at.max(now) + cost;
        if refilled_at > now + BURST * cost {
            self.suppressed += 1;
            return None;
        }
        self.refilled_at = refilled_at;
        Some(core::mem::take(&mut self.suppressed))
    }
}
