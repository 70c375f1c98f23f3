//! The exit device: a write powers the VM off, with the value as its status.

use alloc::{vec, vec::Vec};

use crate::{Board, Decode, Device, PowerRequest, Width, Window};

pub struct Exit(Window);

impl Exit {
    pub fn new(window: Window) -> Self {
        // A status must arrive whole, however small the window is.
        Self(window.decoding(Decode::Start))
    }
}

impl Device for Exit {
    fn kind(&self) -> &'static str {
        "exit"
    }

    fn windows(&self) -> Vec<Window> {
        vec![self.0]
    }

    fn write(&self, board: &dyn Board, _address: u64, _width: Width, value: u64) {
        board.request_power(PowerRequest::Exit(value));
    }
}
