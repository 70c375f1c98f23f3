//! The little time that other work gets while a VM of higher priority wants the CPU.
//!
//! With none at all, a VM that is outranked could never be stopped, and the console would be dead.

/// The least pause between two slices, which pays for the VM exits around them.
const MOST_SLICES_PER_SECOND: u64 = 400;
/// The pause grows by this many times the slice's length.
const PAUSE_PER_TICK: u64 = 160;
/// A slice that seems this many times too long was held up by something else, such as an SMI.
const MOST_OVERRUN: u64 = 4;

pub struct Ration {
    least_pause: u64,
    longest_slice: u64,
    next: u64,
}

impl Ration {
    pub fn new(ticks_per_second: u64, slice: u64) -> Self {
        let least_pause = ticks_per_second / MOST_SLICES_PER_SECOND;
        Self { least_pause, longest_slice: MOST_OVERRUN * slice, next: 0 }
    }

    /// When work that is due at `due` may be done.
    pub fn allows_at(&self, due: u64) -> u64 {
        due.max(self.next)
    }

    pub fn charge(&mut self, start: u64, end: u64) {
        self.next = end + self.least_pause + PAUSE_PER_TICK * (end - start).min(self.longest_slice);
    }
}
