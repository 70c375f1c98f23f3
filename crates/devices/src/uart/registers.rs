//! The registers and bits of the 16550A.

use bitflags::bitflags;

/// The divisor's low byte while [`LineControl::DIVISOR_LATCH`] is set.
pub const DATA: u8 = 0;
/// The divisor's high byte while [`LineControl::DIVISOR_LATCH`] is set.
pub const INTERRUPT_ENABLE: u8 = 1;
pub const INTERRUPT_ID: u8 = 2;
pub const FIFO_CONTROL: u8 = 2;
pub const LINE_CONTROL: u8 = 3;
pub const MODEM_CONTROL: u8 = 4;
pub const LINE_STATUS: u8 = 5;
pub const MODEM_STATUS: u8 = 6;
pub const SCRATCH: u8 = 7;
pub const COUNT: u8 = 8;

pub const ID_FIFOS_ENABLED: u8 = 0xc0;

pub const FIFO_ENABLE: u8 = 1 << 0;
pub const FIFO_CLEAR_RECEIVER: u8 = 1 << 1;
pub const FIFO_TRIGGER_SHIFT: u8 = 6;
pub const FIFO_TRIGGER_LEVELS: [usize; 4] = [1, 4, 8, 14];
pub const FIFO_SIZE: usize = 16;

/// The low bits of the interrupt identification register.
#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    ModemStatus = 0x0,
    None = 0x1,
    TransmitterEmpty = 0x2,
    ReceivedData = 0x4,
    LineStatus = 0x6,
    Timeout = 0xc,
}

bitflags! {
    #[derive(Clone, Copy, Default)]
    pub struct Interrupts: u8 {
        const RECEIVED_DATA = 1 << 0;
        const TRANSMITTER_EMPTY = 1 << 1;
        const LINE_STATUS = 1 << 2;
        const MODEM_STATUS = 1 << 3;
    }

    #[derive(Clone, Copy, Default)]
    pub struct LineControl: u8 {
        /// The number of data bits beyond five.
        const WORD_LENGTH = 0b11;
        const TWO_STOP_BITS = 1 << 2;
        const PARITY = 1 << 3;
        const BREAK = 1 << 6;
        const DIVISOR_LATCH = 1 << 7;
    }

    #[derive(Clone, Copy, Default)]
    pub struct ModemControl: u8 {
        const DTR = 1 << 0;
        const RTS = 1 << 1;
        const OUT1 = 1 << 2;
        const OUT2 = 1 << 3;
        const LOOPBACK = 1 << 4;
    }

    #[derive(Clone, Copy, Default)]
    pub struct LineStatus: u8 {
        const DATA_READY = 1 << 0;
        const OVERRUN = 1 << 1;
        const BREAK = 1 << 4;
        const HOLDING_REGISTER_EMPTY = 1 << 5;
        const TRANSMITTER_EMPTY = 1 << 6;
        const ERROR_IN_FIFO = 1 << 7;
    }

    /// The high half of the modem status register. The low half says which of these have changed.
    #[derive(Clone, Copy, Default)]
    pub struct ModemInputs: u8 {
        const CTS = 1 << 4;
        const DSR = 1 << 5;
        const RING = 1 << 6;
        const CARRIER = 1 << 7;
    }
}
