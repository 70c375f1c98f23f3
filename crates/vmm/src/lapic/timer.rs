//! The local APIC's timer, as a deadline in host time. One that nobody reads costs nothing.

use bulkhead_hal::NEVER;

/// The timer counts at half the rate of the TSC, so that its frequency fits CPUID leaf 0x15.
pub const TICKS_PER_COUNT: u64 = 2;
const TSC_DEADLINE_MODE: u32 = 1 << 18;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    OneShot,
    Periodic,
    TscDeadline,
}

impl Mode {
    pub fn of(entry: u32) -> Self {
        match entry >> 17 & 0b11 {
            0b00 => Self::OneShot,
            0b01 => Self::Periodic,
            _ => Self::TscDeadline,
        }
    }
}

pub struct Timer {
    mode: Mode,
    ticks_per_count: u64,
    initial_count: u32,
    /// What the guest wrote to IA32_TSC_DEADLINE, in its own time.
    tsc_deadline: u64,
    expiry: u64,
    /// Periods that end sooner than this after the last interrupt raise none.
    shortest_period: u64,
    pub has_tsc_deadline: bool,
}

impl Timer {
    pub fn new(shortest_period: u64) -> Self {
        Self {
            mode: Mode::OneShot,
            ticks_per_count: ticks_per_count(0),
            initial_count: 0,
            tsc_deadline: 0,
            expiry: NEVER,
            shortest_period,
            has_tsc_deadline: true,
        }
    }

    pub fn reset(&mut self) {
        *self = Self { has_tsc_deadline: self.has_tsc_deadline, ..Self::new(self.shortest_period) };
    }

    /// The bits of the timer's LVT entry that select a mode which it lacks.
    pub fn reserved_modes(&self) -> u32 {
        if self.has_tsc_deadline { 0 } else { TSC_DEADLINE_MODE }
    }

    #[inline]
    pub fn expiry(&self) -> u64 {
        self.expiry
    }

    /// Entering or leaving TSC-deadline mode disarms the timer. Other changes leave it counting.
    pub fn set_mode(&mut self, mode: Mode) {
        if (mode == Mode::TscDeadline) != (self.mode == Mode::TscDeadline) {
            (self.initial_count, self.tsc_deadline, self.expiry) = (0, 0, NEVER);
        }
        self.mode = mode;
    }

    pub fn set_divide(&mut self, register: u32, now: u64) {
        let left = self.current_count(now);
        self.ticks_per_count = ticks_per_count(register);
        if left != 0 {
            self.expiry = now + u64::from(left) * self.ticks_per_count;
        }
    }

    pub fn initial_count(&self) -> u32 {
        self.initial_count
    }

    pub fn start(&mut self, count: u32, now: u64) {
        if self.mode != Mode::TscDeadline {
            self.initial_count = count;
            self.expiry = if count == 0 { NEVER } else { now + self.period() };
        }
    }

    pub fn current_count(&self, now: u64) -> u32 {
        let left = match self.mode {
            _ if self.expiry == NEVER => 0,
            Mode::TscDeadline => 0,
            Mode::OneShot => self.expiry.saturating_sub(now),
            // The expiry may be some periods away, or have passed unnoticed.
            Mode::Periodic => {
                let ahead = self.expiry.wrapping_sub(now) as i64;
                (ahead - 1).rem_euclid(self.period() as i64) as u64 + 1
            }
        };
        left.div_ceil(self.ticks_per_count).min(self.initial_count.into()) as u32
    }

    pub fn tsc_deadline(&self, now: u64) -> u64 {
        if now < self.expiry { self.tsc_deadline } else { 0 }
    }

    /// Arms the timer for the guest's `deadline`, which is `expiry` in the host's time.
    #[inline]
    pub fn set_tsc_deadline(&mut self, deadline: u64, expiry: u64) {
        if self.mode == Mode::TscDeadline {
            self.tsc_deadline = deadline;
            self.expiry = if deadline == 0 { NEVER } else { expiry };
        }
    }

    /// Whether the timer has run out since the last call. Missed periods count as one.
    pub fn expire(&mut self, now: u64) -> bool {
        if now < self.expiry {
            return false;
        }
        self.tsc_deadline = 0;
        self.expiry = match self.mode {
            Mode::Periodic => {
                let behind = now - self.expiry;
                let periods = (behind + 1).max(self.shortest_period).div_ceil(self.period());
                self.expiry + periods * self.period()
            }
            Mode::OneShot | Mode::TscDeadline => NEVER,
        };
        true
    }

    fn period(&self) -> u64 {
        u64::from(self.initial_count.max(1)) * self.ticks_per_count
    }
}

/// Bits 0, 1 and 3 of the divide register hold the logarithm of the divisor, less one.
fn ticks_per_count(divide: u32) -> u64 {
    let code = divide & 0b11 | (divide & 0b1000) >> 1;
    TICKS_PER_COUNT << ((code + 1) % 8)
}

/// The host's time when a TSC that is `offset` ahead of it reaches `deadline`, or now if it has.
pub fn host_time(deadline: u64, offset: u64, now: u64) -> u64 {
    now.saturating_add(deadline.saturating_sub(now.wrapping_add(offset)))
}
