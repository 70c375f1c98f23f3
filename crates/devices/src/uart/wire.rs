//! The way between a UART and its far end, on which bytes wait rather than get lost.

use alloc::{collections::VecDeque, sync::Arc};

use crate::chardev::CharDevice;

/// Far more than the chip's FIFO, because Linux's console waits only 10 ms for room and then writes anyway.
const BACKLOG_SIZE: usize = 4096;

pub(super) struct Wire {
    far_end: Arc<dyn CharDevice>,
    /// What the far end has refused so far.
    backlog: VecDeque<u8>,
    /// Whether the far end sends only while the guest asserts RTS.
    pub flow_control: bool,
}

impl Wire {
    pub fn new(far_end: Arc<dyn CharDevice>) -> Self {
        Self { far_end, backlog: VecDeque::with_capacity(BACKLOG_SIZE), flow_control: false }
    }

    pub fn backlog(&self) -> usize {
        self.backlog.len()
    }

    pub fn is_drained(&self) -> bool {
        self.backlog.is_empty()
    }

    pub fn send(&mut self, byte: u8) {
        self.flush();
        let sent = self.is_drained() && self.far_end.write_at(0, &[byte]) == 1;
        if !sent && self.backlog.len() < BACKLOG_SIZE {
            self.backlog.push_back(byte);
        }
    }

    /// Offers the backlog to the far end again.
    pub fn flush(&mut self) {
        while !self.is_drained() {
            match self.far_end.write_at(0, self.backlog.as_slices().0) {
                0 => break,
                taken => _ = self.backlog.drain(..taken),
            }
        }
    }

    /// Returns the part of `buffer` that the far end filled.
    pub fn receive<'a>(&self, buffer: &'a mut [u8], rts: bool) -> &'a [u8] {
        let may_send = !buffer.is_empty() && (rts || !self.flow_control);
        let count = if may_send { self.far_end.read_at(0, buffer) } else { 0 };
        &buffer[..count]
    }
}
