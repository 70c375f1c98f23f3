//! The exit device: a write powers the VM off, with the value as its status.

use alloc::{vec, vec::Vec};

use crate::{Board, Decode, Device, IoRange, PowerRequest, Width};

pub struct Exit(IoRange);

impl Exit {
    pub fn new(window: IoRange) -> Self {
        // A status must arrive whole, however small the window is.
        Self(window.decoding(Decode::Start))
    }
}

impl Device for Exit {
    fn kind(&self) -> &'static str {
        "exit"
    }

    fn windows(&self) -> Vec<IoRange> {
        vec![self.0]
    }

    fn write(&self, board: &dyn Board, _address: u64, _width: Width, value: u64) {
        board.request_power(PowerRequest::Exit(value));
    }
}
