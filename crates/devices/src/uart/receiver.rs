//! The 16550A's receive FIFO, with its errors and its trigger level.

use super::registers::*;

#[derive(Clone, Copy, Default)]
struct Character {
    byte: u8,
    /// A break that the line status register has not yet shown.
    is_break: bool,
}

#[derive(Default)]
pub(super) struct Receiver {
    /// Oldest first.
    characters: [Character; FIFO_SIZE],
    len: usize,
    /// `None` while the FIFOs are off, which leaves room for one character.
    trigger_level: Option<usize>,
    errors: LineStatus,
}

impl Receiver {
    pub fn has_fifo(&self) -> bool {
        self.trigger_level.is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn room(&self) -> usize {
        (if self.has_fifo() { FIFO_SIZE } else { 1 }) - self.len
    }

    pub fn is_triggered(&self) -> bool {
        self.len >= self.trigger_level.unwrap_or(1)
    }

    pub fn write_fifo_control(&mut self, value: u8) {
        let enable = value & FIFO_ENABLE != 0;
        if enable != self.has_fifo() || (enable && value & FIFO_CLEAR_RECEIVER != 0) {
            self.len = 0;
        }
        self.trigger_level =
            enable.then_some(FIFO_TRIGGER_LEVELS[usize::from(value >> FIFO_TRIGGER_SHIFT)]);
    }

    /// On an overrun a FIFO loses the new character, and a single register the old one.
    pub fn push(&mut self, byte: u8, is_break: bool) {
        if self.room() == 0 {
            self.errors |= LineStatus::OVERRUN;
            if self.has_fifo() {
                return;
            }
            self.len = 0;
        }
        self.characters[self.len] = Character { byte, is_break };
        self.len += 1;
        self.reveal_break();
    }

    /// The oldest byte. With none, the one that was read last.
    pub fn peek(&self) -> u8 {
        self.characters[0].byte
    }

    pub fn pop(&mut self) {
        if !self.is_empty() {
            self.characters.copy_within(1..self.len, 0);
            self.len -= 1;
            self.reveal_break();
        }
    }

    /// A break shows once its character is the next to be read.
    fn reveal_break(&mut self) {
        if !self.is_empty() && core::mem::take(&mut self.characters[0].is_break) {
            self.errors |= LineStatus::BREAK;
        }
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    pub fn clear_errors(&mut self) {
        self.errors = LineStatus::empty();
    }

    pub fn status(&self) -> LineStatus {
        let holds_break = self.errors.contains(LineStatus::BREAK)
            || self.characters[..self.len].iter().any(|character| character.is_break);
        let mut status = self.errors;
        status.set(LineStatus::DATA_READY, !self.is_empty());
        status.set(LineStatus::ERROR_IN_FIFO, self.has_fifo() && holds_break);
        status
    }
}
