//! The two cascaded 8259A interrupt controllers, with the chipset's edge/level control registers.
//!
//! An edge stays latched until it is acknowledged, so that a device may pulse its line.

mod chip;

use alloc::{vec, vec::Vec};
use core::sync::atomic::{AtomicBool, Ordering};

use spin::Mutex;

use crate::{Board, Device, IoRange, Width};
use chip::Chip;

const MASTER: u16 = 0x20;
const SLAVE: u16 = 0xa0;
const MASTER_ELCR: u16 = 0x4d0;
const SLAVE_ELCR: u16 = 0x4d1;

const CASCADE_INPUT: u8 = 2;
const FIRST_SLAVE_IRQ: u8 = 8;
/// IRQs 0, 1, 2, 8 and 13 are always edge-triggered.
const MASTER_ELCR_WRITABLE: u8 = 0xf8;
const SLAVE_ELCR_WRITABLE: u8 = 0xde;
const BIOS_MASTER_VECTORS: u8 = 0x08;
const BIOS_SLAVE_VECTORS: u8 = 0x70;
/// No built-in device has this line. Real-mode software that never sets the PICs up, such as
/// kvm-unit-tests, raises it to end a HLT, which on a PC the BIOS's own timer would end.
const OPEN_IRQ: u8 = 11;

struct Pair {
    master: Chip,
    slave: Chip,
}

impl Default for Pair {
    fn default() -> Self {
        Self {
            master: Chip::new(BIOS_MASTER_VECTORS, 1 << CASCADE_INPUT, 0),
            slave: Chip::new(BIOS_SLAVE_VECTORS, 0, 1 << (OPEN_IRQ - FIRST_SLAVE_IRQ)),
        }
    }
}

#[derive(Default)]
pub struct Pic {
    pair: Mutex<Pair>,
    intr: AtomicBool,
}

impl Pic {
    pub(crate) const IRQS: u8 = 16;

    /// Whether an interrupt waits to be acknowledged. Takes no lock.
    #[inline]
    pub fn intr(&self) -> bool {
        self.intr.load(Ordering::Acquire)
    }

    /// Runs the CPU's acknowledge cycle, and returns the vector.
    pub fn acknowledge(&self, board: &dyn Board) -> u8 {
        self.change(board, |Pair { master, slave }| match master.acknowledge() {
            Some(CASCADE_INPUT) => {
                let input = slave.acknowledge();
                slave.vector(input)
            }
            input => master.vector(input),
        })
    }

    pub(crate) fn set_irq(&self, board: &dyn Board, irq: u8, asserted: bool) {
        self.change(board, |pair| match irq.checked_sub(FIRST_SLAVE_IRQ) {
            Some(input) => pair.slave.set_input(input, asserted),
            None => pair.master.set_input(irq, asserted),
        });
    }

    /// Works on the chips, and then passes their outputs on.
    fn change<T>(&self, board: &dyn Board, action: impl FnOnce(&mut Pair) -> T) -> T {
        let pair = &mut *self.pair.lock();
        let result = action(pair);
        pair.master.set_input(CASCADE_INPUT, pair.slave.pending().is_some());
        let intr = pair.master.pending().is_some();
        if intr != self.intr() {
            self.intr.store(intr, Ordering::Release);
            board.set_intr(intr);
        }
        result
    }
}

impl Device for Pic {
    fn kind(&self) -> &'static str {
        "pic"
    }

    fn windows(&self) -> Vec<IoRange> {
        vec![
            IoRange::byte_ports(MASTER, 2),
            IoRange::byte_ports(SLAVE, 2),
            IoRange::byte_ports(MASTER_ELCR, 2),
        ]
    }

    fn read(&self, board: &dyn Board, address: u64, _width: Width) -> u64 {
        let data_port = address & 1 != 0;
        let value = self.change(board, |pair| match address as u16 {
            MASTER_ELCR => pair.master.level_triggered,
            SLAVE_ELCR => pair.slave.level_triggered,
            SLAVE.. => pair.slave.read(data_port),
            _ => pair.master.read(data_port),
        });
        value.into()
    }

    fn write(&self, board: &dyn Board, address: u64, _width: Width, value: u64) {
        let (data_port, value) = (address & 1 != 0, value as u8);
        self.change(board, |pair| match address as u16 {
            MASTER_ELCR => pair.master.level_triggered = value & MASTER_ELCR_WRITABLE,
            SLAVE_ELCR => pair.slave.level_triggered = value & SLAVE_ELCR_WRITABLE,
            SLAVE.. => pair.slave.write(data_port, value),
            _ => pair.master.write(data_port, value),
        });
    }

    fn reset(&self, board: &dyn Board) {
        self.change(board, |pair| *pair = Pair::default());
    }
}
