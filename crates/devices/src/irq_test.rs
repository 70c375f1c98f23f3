//! A device with which a test raises its own VM's interrupt lines: one address for each line.

use alloc::{vec, vec::Vec};

use crate::{Board, Decode, Device, IoRange, Width};

/// A write of zero at offset n deasserts line n, and any other value asserts it.
pub struct IrqTest(IoRange);

impl IrqTest {
    pub fn new(window: IoRange) -> Self {
        Self(window.decoding(Decode::Start))
    }
}

impl Device for IrqTest {
    fn kind(&self) -> &'static str {
        "irq-test"
    }

    fn windows(&self) -> Vec<IoRange> {
        vec![self.0]
    }

    fn write(&self, board: &dyn Board, address: u64, _width: Width, value: u64) {
        if let Ok(line) = u8::try_from(address - self.0.base) {
            board.set_irq(line, value != 0);
        }
    }
}
