//! A device's interrupt output.

use crate::Board;

/// Remembers its level, so that the board hears only of changes.
pub(crate) struct Line {
    number: u8,
    asserted: bool,
}

impl Line {
    pub const fn new(number: u8) -> Self {
        Self { number, asserted: false }
    }

    pub fn set(&mut self, board: &dyn Board, asserted: bool) {
        if self.asserted != asserted {
            self.asserted = asserted;
            board.set_irq(self.number, asserted);
        }
    }
}
