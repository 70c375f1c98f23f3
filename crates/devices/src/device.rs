//! What the bus asks of a device.

use alloc::vec::Vec;

use bulkhead_types::{IoRange, Width};

use crate::Board;

/// A port or MMIO device. Any vCPU may call it at any time, so it does its own locking.
pub trait Device: Send + Sync {
    /// A short name for messages, such as `"uart"`.
    fn kind(&self) -> &'static str;

    /// Where the device sits. Asked once, when it joins a bus.
    fn windows(&self) -> Vec<IoRange>;

    /// Reads at an absolute `address` in one of the windows. Bits beyond `width` are ignored.
    /// A device that is only written reads as all ones.
    fn read(&self, _board: &dyn Board, _address: u64, _width: Width) -> u64 {
        u64::MAX
    }

    /// Writes at an absolute `address` in one of the windows. Bits beyond `width` are zero.
    fn write(&self, board: &dyn Board, address: u64, width: Width, value: u64);

    /// Does what the machine's reset line does to this device.
    fn reset(&self, _board: &dyn Board) {}

    /// Does whatever has become due, and asks again for the next [`Board::wake_at`].
    /// A tick may come early or unasked.
    fn tick(&self, _board: &dyn Board) {}
}
