//! The 16550A UART.
//!
//! Output goes to the far end at once, whatever the baud rate; while the far end refuses it, the
//! transmitter reads as busy. Input is taken only as the receiver has room. A read that changes
//! nothing takes no lock.

mod chip;
mod receiver;
mod registers;
mod wire;

use alloc::{sync::Arc, vec, vec::Vec};
use core::sync::atomic::{AtomicU16, Ordering};

use spin::Mutex;

use crate::chardev::CharDevice;
use crate::{Board, Device, IoRange, Width};
use chip::Chip;
use registers::COUNT;
use wire::Wire;

/// Stands in `Uart::readable` for a register whose reading has an effect.
const NEEDS_LOCK: u16 = u16::MAX;

pub struct Uart {
    port: u16,
    /// What each register reads as, or [`NEEDS_LOCK`].
    readable: [AtomicU16; COUNT as usize],
    chip: Mutex<Chip>,
}

impl Uart {
    pub fn new(port: u16, irq: u8, far_end: Arc<dyn CharDevice>) -> Self {
        Self {
            port,
            readable: [const { AtomicU16::new(NEEDS_LOCK) }; _],
            chip: Mutex::new(Chip::new(irq, Wire::new(far_end))),
        }
    }

    /// Leaves input with the far end until the guest asserts RTS, as a driver does once it has set the
    /// UART up. Without this, setting it up throws away what has arrived so far.
    pub fn with_flow_control(mut self) -> Self {
        self.chip.get_mut().wire.flow_control = true;
        self
    }

    /// How many of the guest's bytes the far end has not taken yet. Each tick offers them again.
    pub fn backlog(&self) -> usize {
        self.chip.lock().wire.backlog()
    }

    pub fn is_drained(&self) -> bool {
        self.backlog() == 0
    }

    /// Reads a register. Only the low three bits of `offset` count.
    #[inline]
    pub fn read_register(&self, board: &dyn Board, offset: u8) -> u8 {
        let offset = offset % COUNT;
        u8::try_from(self.readable[usize::from(offset)].load(Ordering::Acquire))
            .unwrap_or_else(|_| self.read_locked(board, offset))
    }

    #[cold]
    fn read_locked(&self, board: &dyn Board, offset: u8) -> u8 {
        self.change(board, |chip| chip.read(board, offset))
    }

    /// Writes a register. Only the low three bits of `offset` count.
    pub fn write_register(&self, board: &dyn Board, offset: u8, value: u8) {
        self.change(board, |chip| chip.write(board, offset % COUNT, value));
    }

    fn change<T>(&self, board: &dyn Board, action: impl FnOnce(&mut Chip) -> T) -> T {
        let chip = &mut *self.chip.lock();
        let result = action(chip);
        // Before the interrupt, whose handler may read these on another CPU.
        for (offset, readable) in (0..).zip(&self.readable) {
            let value =
                if chip.read_has_effect(offset) { NEEDS_LOCK } else { chip.peek(offset).into() };
            readable.store(value, Ordering::Release);
        }
        chip.signal(board);
        result
    }
}

impl Device for Uart {
    fn kind(&self) -> &'static str {
        "uart"
    }

    fn windows(&self) -> Vec<IoRange> {
        vec![IoRange::byte_ports(self.port, COUNT.into())]
    }

    fn read(&self, board: &dyn Board, address: u64, _width: Width) -> u64 {
        self.read_register(board, (address as u16).wrapping_sub(self.port) as u8).into()
    }

    fn write(&self, board: &dyn Board, address: u64, _width: Width, value: u64) {
        self.write_register(board, (address as u16).wrapping_sub(self.port) as u8, value as u8);
    }

    fn reset(&self, board: &dyn Board) {
        self.change(board, |chip| chip.reset(board));
    }

    fn tick(&self, board: &dyn Board) {
        self.change(board, |chip| chip.tick(board));
    }
}
