//! The MC146818 real-time clock and its CMOS RAM.
//!
//! The clock catches up with the board's time when it is used, so one that nobody reads costs nothing.
//! Between updates the registers are read without a lock.

mod alarm;
mod chip;
mod date;
pub mod registers;

use alloc::{vec, vec::Vec};
use core::sync::atomic::{AtomicU8, AtomicU64, Ordering};

use spin::Mutex;

use crate::{Board, Device, IoRange, Width};
use chip::{Chip, Cmos};
pub use date::{DateTime, Format};
use registers::{EVENTS, INDEX_PORT, NMI_MASK};

pub struct Rtc {
    /// The last write to the index port, with its NMI bit.
    index: AtomicU8,
    cmos: Cmos,
    /// Before this tick, `cmos` holds what a read of any register but C must give.
    stable_until: AtomicU64,
    chip: Mutex<Chip>,
}

impl Rtc {
    /// A clock that shows `unix_seconds` at the board's tick `now`.
    pub fn new(unix_seconds: i64, now: u64) -> Self {
        Self {
            index: AtomicU8::new(0),
            cmos: Cmos::new(DateTime::from_unix(unix_seconds)),
            stable_until: AtomicU64::new(0),
            chip: Mutex::new(Chip::new(now)),
        }
    }

    /// Catches up with the time, runs `action`, and updates the interrupt line and the next wake-up.
    #[inline(never)]
    fn at_present<T>(&self, board: &dyn Board, action: impl FnOnce(&mut Chip) -> T) -> T {
        let chip = &mut *self.chip.lock();
        chip.catch_up(board, &self.cmos);
        let result = action(chip);
        chip.signal(board, &self.cmos);
        self.stable_until.store(chip.stable_until(board, &self.cmos), Ordering::Release);
        result
    }

    fn selected(&self) -> u8 {
        self.index.load(Ordering::Relaxed) & !NMI_MASK
    }
}

impl Device for Rtc {
    fn kind(&self) -> &'static str {
        "rtc"
    }

    fn windows(&self) -> Vec<IoRange> {
        vec![IoRange::byte_ports(INDEX_PORT, 2)]
    }

    fn read(&self, board: &dyn Board, address: u64, _width: Width) -> u64 {
        let index = self.selected();
        let value = if address == u64::from(INDEX_PORT) {
            self.index.load(Ordering::Relaxed)
        } else if index != EVENTS && board.now() < self.stable_until.load(Ordering::Acquire) {
            self.cmos.get(index)
        } else {
            self.at_present(board, move |chip| chip.read(board, &self.cmos, index))
        };
        value.into()
    }

    fn write(&self, board: &dyn Board, address: u64, _width: Width, value: u64) {
        if address == u64::from(INDEX_PORT) {
            self.index.store(value as u8, Ordering::Relaxed);
        } else {
            self.at_present(board, |chip| {
                chip.write(board, &self.cmos, self.selected(), value as u8)
            });
        }
    }

    fn reset(&self, board: &dyn Board) {
        self.index.store(0, Ordering::Relaxed);
        self.at_present(board, |chip| chip.reset(&self.cmos));
    }

    fn tick(&self, board: &dyn Board) {
        self.at_present(board, |_| ());
    }
}
