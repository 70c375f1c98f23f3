//! Conversions between the board's ticks and the clocks of devices.

use crate::Board;

/// No device asks to be woken more often than this, so that no guest can cause a storm of timers.
pub const MAX_WAKES_PER_SECOND: u64 = 10_000;

/// A clock of a fixed frequency that read zero at the board's tick zero.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    pub hertz: u64,
}

impl Clock {
    pub const MILLISECONDS: Self = Self { hertz: 1000 };

    /// How many cycles are complete after `ticks`.
    pub fn cycles(self, board: &dyn Board, ticks: u64) -> u64 {
        saturate(u128::from(ticks) * u128::from(self.hertz) / u128::from(board.ticks_per_second()))
    }

    /// The fewest ticks after which `cycles` are complete.
    pub fn ticks(self, board: &dyn Board, cycles: u64) -> u64 {
        saturate(
            (u128::from(cycles) * u128::from(board.ticks_per_second())).div_ceil(self.hertz.into()),
        )
    }

    pub fn now(self, board: &dyn Board) -> u64 {
        self.cycles(board, board.now())
    }
}

fn saturate(value: u128) -> u64 {
    value.try_into().unwrap_or(u64::MAX)
}
