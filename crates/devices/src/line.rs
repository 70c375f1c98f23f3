//! A device's interrupt output.

use crate::Board;

/// Remembers its level, so that the board hears only of changes.
#[derive(Default)]
pub(crate) struct Line {
    asserted: bool,
}

impl Line {
    pub fn set(&mut self, board: &dyn Board, number: u8, asserted: bool) {
        if self.asserted != asserted {
            self.asserted = asserted;
            board.set_irq(number, asserted);
        }
    }
}
