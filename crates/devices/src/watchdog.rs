//! The watchdog: any write feeds it, and a read gives the milliseconds that are left.
//!
//! With a time-out of its own it runs from each reset, and the guest can neither stop it nor slow it.
//! Without one, the value that the guest writes is the time-out in milliseconds, and zero stops it.

use alloc::{vec, vec::Vec};

use spin::Mutex;

use crate::{Board, Decode, Device, IoRange, PowerRequest, Width, time::Clock};

pub struct Watchdog {
    window: IoRange,
    timeout_ms: u32,
    deadline: Mutex<Option<u64>>,
}

impl Watchdog {
    /// A `timeout_ms` of zero leaves the time-out to the guest.
    pub fn new(window: IoRange, timeout_ms: u32) -> Self {
        Self { window: window.decoding(Decode::Start), timeout_ms, deadline: Mutex::new(None) }
    }

    fn feed(&self, board: &dyn Board, asked_ms: u64) {
        let timeout_ms = if self.timeout_ms == 0 { asked_ms } else { self.timeout_ms.into() };
        let mut deadline = self.deadline.lock();
        *deadline = (timeout_ms != 0)
            .then(|| board.now().saturating_add(Clock::MILLISECONDS.ticks(board, timeout_ms)));
        if let Some(deadline) = *deadline {
            board.wake_at(deadline);
        }
    }
}

impl Device for Watchdog {
    fn kind(&self) -> &'static str {
        "watchdog"
    }

    fn windows(&self) -> Vec<IoRange> {
        vec![self.window]
    }

    fn read(&self, board: &dyn Board, _address: u64, width: Width) -> u64 {
        let ticks_left =
            self.deadline.lock().map_or(0, |deadline| deadline.saturating_sub(board.now()));
        Clock::MILLISECONDS.cycles(board, ticks_left).min(width.mask())
    }

    fn write(&self, board: &dyn Board, _address: u64, _width: Width, value: u64) {
        self.feed(board, value);
    }

    fn reset(&self, board: &dyn Board) {
        self.feed(board, 0);
    }

    fn tick(&self, board: &dyn Board) {
        let mut deadline = self.deadline.lock();
        if deadline.take_if(|deadline| *deadline <= board.now()).is_some() {
            board.request_power(PowerRequest::WatchdogExpired);
        } else if let Some(deadline) = *deadline {
            board.wake_at(deadline);
        }
    }
}
