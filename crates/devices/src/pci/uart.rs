//! A 16550A on PCI, with the IDs of the MosChip MCS9900, which Linux drives with MSI-X.

use super::{Bar, BarKind, ConfigSpace, Identity, Msix, PciFunction};
use crate::{Board, Device, Msi, PowerRequest, Uart, Width};

const REGISTERS_BAR: usize = 0;
const MSIX_BAR: usize = 1;
const REGISTER_COUNT: u64 = 8;

pub struct PciUart {
    pub config: ConfigSpace,
    msix: Msix,
    uart: Uart,
}

impl PciUart {
    /// The port and interrupt line of `uart` go unused.
    pub fn new(uart: Uart) -> Self {
        let mut config = ConfigSpace::new(Identity {
            vendor: 0x9710,
            device: 0x9900,
            class: 0x07_00_02,
            revision: 0,
            subsystem_vendor: 0xa000,
            subsystem: 0x1000,
        });
        config.add_bar(REGISTERS_BAR, Bar::new(BarKind::Memory32, 0x1000));
        Self { msix: Msix::add(&mut config, 1, MSIX_BAR), config, uart }
    }
}

impl PciFunction for PciUart {
    fn kind(&self) -> &'static str {
        self.uart.kind()
    }

    fn config(&self) -> &ConfigSpace {
        &self.config
    }

    fn msix(&self) -> Option<&Msix> {
        Some(&self.msix)
    }

    fn read_bar(&self, board: &dyn Board, bar: usize, offset: u64, _width: Width) -> u64 {
        if bar != REGISTERS_BAR || offset >= REGISTER_COUNT {
            return 0;
        }
        self.uart.read_register(&Card(self, board), offset as u8).into()
    }

    fn write_bar(&self, board: &dyn Board, bar: usize, offset: u64, _width: Width, value: u64) {
        if bar == REGISTERS_BAR && offset < REGISTER_COUNT {
            self.uart.write_register(&Card(self, board), offset as u8, value as u8);
        }
    }

    fn reset(&self, board: &dyn Board) {
        self.uart.reset(&Card(self, board));
    }

    fn tick(&self, board: &dyn Board) {
        self.uart.tick(&Card(self, board));
    }
}

/// The board as the UART sees it from the card, where a rise of its line becomes a message.
struct Card<'a>(&'a PciUart, &'a dyn Board);

impl Board for Card<'_> {
    fn now(&self) -> u64 {
        self.1.now()
    }

    fn ticks_per_second(&self) -> u64 {
        self.1.ticks_per_second()
    }

    fn wake_at(&self, deadline: u64) {
        self.1.wake_at(deadline);
    }

    fn set_irq(&self, _line: u8, asserted: bool) {
        let Self(card, board) = *self;
        if asserted {
            card.msix.signal(&card.config, board, 0);
        }
    }

    fn send_msi(&self, message: Msi) {
        self.1.send_msi(message);
    }

    fn request_power(&self, request: PowerRequest) {
        self.1.request_power(request);
    }
}
