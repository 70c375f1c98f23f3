//! The wiring of a PC's interrupt lines to its two kinds of controller.

use alloc::sync::Arc;

use crate::{Board, IoApic, Pic};

/// The line of ISA IRQ 0. Every other ISA IRQ has the line of its own number.
pub const TIMER_LINE: u8 = 2;

/// The IOAPIC and the PICs of one VM. Both also belong on its bus.
#[derive(Default)]
pub struct InterruptControllers {
    pub ioapic: Arc<IoApic>,
    pub pic: Arc<Pic>,
}

impl InterruptControllers {
    /// Drives a global system interrupt. A line that does not exist is ignored.
    pub fn set_irq(&self, board: &dyn Board, line: u8, asserted: bool) {
        match line {
            TIMER_LINE => self.pic.set_irq(board, 0, asserted),
            1..Pic::IRQS => self.pic.set_irq(board, line, asserted),
            _ => {}
        }
        self.ioapic.set_pin(board, line, asserted);
    }
}
