//! The 16550A's registers: what they read, what a write does, and which interrupt they ask for.

use super::receiver::Receiver;
use super::registers::*;
use super::wire::Wire;
use crate::Board;
use crate::line::Line;
use crate::time::{Clock, MAX_WAKES_PER_SECOND};

/// The baud rate with a divisor of one.
const BAUD_CLOCK: Clock = Clock { hertz: 115_200 };
const TIMEOUT_CHARACTERS: u64 = 4;

/// All that a reset clears.
#[derive(Default)]
struct Registers {
    divisor: [u8; 2],
    enabled: Interrupts,
    line_control: LineControl,
    modem_control: ModemControl,
    modem_changes: u8,
    scratch: u8,
    receiver: Receiver,
    /// Whether the transmitter has become empty since the guest last heard so.
    emptied: bool,
    /// When the FIFO, below its trigger level, will have been left alone for too long.
    timeout_at: u64,
    timed_out: bool,
    /// When to take input again, after the guest has read some.
    listen_at: Option<u64>,
}

impl Registers {
    /// 115200 baud and eight data bits, as firmware leaves a console.
    fn new() -> Self {
        Self { divisor: [1, 0], line_control: LineControl::WORD_LENGTH, ..Self::default() }
    }

    fn in_loopback(&self) -> bool {
        self.modem_control.contains(ModemControl::LOOPBACK)
    }

    fn divisor_latched(&self) -> bool {
        self.line_control.contains(LineControl::DIVISOR_LATCH)
    }

    fn sends_itself_a_break(&self) -> bool {
        self.in_loopback() && self.line_control.contains(LineControl::BREAK)
    }

    /// The tick at which `count` characters, begun now, would have crossed the line.
    fn after_characters(&self, board: &dyn Board, count: u64) -> u64 {
        const START_STOP_AND_FIVE_DATA_BITS: u64 = 7;
        let bits = START_STOP_AND_FIVE_DATA_BITS
            + u64::from((self.line_control & LineControl::WORD_LENGTH).bits())
            + u64::from(self.line_control.contains(LineControl::PARITY))
            + u64::from(self.line_control.contains(LineControl::TWO_STOP_BITS));
        let ticks =
            BAUD_CLOCK.ticks(board, count * bits * u64::from(u16::from_le_bytes(self.divisor)));
        board.now().saturating_add(ticks.max(board.ticks_per_second() / MAX_WAKES_PER_SECOND))
    }

    fn modem_inputs(&self) -> ModemInputs {
        if !self.in_loopback() {
            return ModemInputs::CTS | ModemInputs::DSR | ModemInputs::CARRIER;
        }
        let mut inputs = ModemInputs::empty();
        inputs.set(ModemInputs::CTS, self.modem_control.contains(ModemControl::RTS));
        inputs.set(ModemInputs::DSR, self.modem_control.contains(ModemControl::DTR));
        inputs.set(ModemInputs::RING, self.modem_control.contains(ModemControl::OUT1));
        inputs.set(ModemInputs::CARRIER, self.modem_control.contains(ModemControl::OUT2));
        inputs
    }

    fn write_modem_control(&mut self, value: u8) {
        let before = self.modem_inputs();
        self.modem_control = ModemControl::from_bits_truncate(value);
        let after = self.modem_inputs();
        // A ring counts only when it ends.
        self.modem_changes |= ((before ^ after) - (after & ModemInputs::RING)).bits() >> 4;
    }

    fn receive(&mut self, board: &dyn Board, byte: u8, is_break: bool) {
        self.receiver.push(byte, is_break);
        self.timeout_at = self.after_characters(board, TIMEOUT_CHARACTERS);
    }

    fn take_received(&mut self, board: &dyn Board) {
        self.receiver.pop();
        self.timed_out = false;
        self.timeout_at = self.after_characters(board, TIMEOUT_CHARACTERS);
        // Without the pause, a driver that reads until the FIFO is empty would never finish while
        // the far end keeps sending.
        self.listen_at = Some(self.after_characters(board, 1));
    }

    fn awaits_timeout(&self) -> bool {
        self.receiver.has_fifo() && !self.receiver.is_empty() && !self.timed_out
    }

    fn cause(&self) -> Cause {
        let enabled = |interrupt| self.enabled.contains(interrupt);
        if enabled(Interrupts::LINE_STATUS) && self.receiver.has_errors() {
            Cause::LineStatus
        } else if enabled(Interrupts::RECEIVED_DATA) && self.receiver.is_triggered() {
            Cause::ReceivedData
        } else if enabled(Interrupts::RECEIVED_DATA) && self.timed_out {
            Cause::Timeout
        } else if enabled(Interrupts::TRANSMITTER_EMPTY) && self.emptied {
            Cause::TransmitterEmpty
        } else if enabled(Interrupts::MODEM_STATUS) && self.modem_changes != 0 {
            Cause::ModemStatus
        } else {
            Cause::None
        }
    }
}

pub(super) struct Chip {
    registers: Registers,
    pub wire: Wire,
    irq: u8,
    line: Line,
}

impl Chip {
    pub fn new(irq: u8, wire: Wire) -> Self {
        Self { registers: Registers::new(), wire, irq, line: Line::default() }
    }

    /// What a read would give.
    #[inline]
    pub fn peek(&self, offset: u8) -> u8 {
        let registers = &self.registers;
        match offset {
            DATA | INTERRUPT_ENABLE if registers.divisor_latched() => {
                registers.divisor[usize::from(offset)]
            }
            DATA => registers.receiver.peek(),
            INTERRUPT_ENABLE => registers.enabled.bits(),
            INTERRUPT_ID if registers.receiver.has_fifo() => {
                registers.cause() as u8 | ID_FIFOS_ENABLED
            }
            INTERRUPT_ID => registers.cause() as u8,
            LINE_CONTROL => registers.line_control.bits(),
            MODEM_CONTROL => registers.modem_control.bits(),
            LINE_STATUS => {
                let mut status = registers.receiver.status();
                status.set(
                    LineStatus::HOLDING_REGISTER_EMPTY | LineStatus::TRANSMITTER_EMPTY,
                    self.wire.is_drained(),
                );
                status.bits()
            }
            MODEM_STATUS => registers.modem_inputs().bits() | registers.modem_changes,
            _ => registers.scratch,
        }
    }

    /// Whether a read must go through [`Self::read`].
    #[inline]
    pub fn read_has_effect(&self, offset: u8) -> bool {
        let registers = &self.registers;
        match offset {
            DATA => !registers.divisor_latched() && !registers.receiver.is_empty(),
            INTERRUPT_ID => registers.cause() == Cause::TransmitterEmpty,
            LINE_STATUS => registers.receiver.has_errors() || !self.wire.is_drained(),
            MODEM_STATUS => registers.modem_changes != 0,
            _ => false,
        }
    }

    pub fn read(&mut self, board: &dyn Board, offset: u8) -> u8 {
        let value = self.peek(offset);
        if self.read_has_effect(offset) {
            match offset {
                DATA => self.registers.take_received(board),
                INTERRUPT_ID => self.registers.emptied = false,
                LINE_STATUS => {
                    self.registers.receiver.clear_errors();
                    self.flush();
                }
                _ => self.registers.modem_changes = 0,
            }
        }
        value
    }

    pub fn write(&mut self, board: &dyn Board, offset: u8, value: u8) {
        let registers = &mut self.registers;
        let was_in_break = registers.sends_itself_a_break();
        match offset {
            DATA | INTERRUPT_ENABLE if registers.divisor_latched() => {
                registers.divisor[usize::from(offset)] = value
            }
            DATA => self.transmit(board, value),
            INTERRUPT_ENABLE => {
                let enabled = Interrupts::from_bits_truncate(value);
                if (enabled - registers.enabled).contains(Interrupts::TRANSMITTER_EMPTY) {
                    registers.emptied = self.wire.is_drained();
                }
                registers.enabled = enabled;
            }
            FIFO_CONTROL => {
                registers.receiver.write_fifo_control(value);
                registers.timed_out &= !registers.receiver.is_empty();
                self.listen(board);
            }
            LINE_CONTROL => registers.line_control = LineControl::from_bits_retain(value),
            MODEM_CONTROL => {
                registers.write_modem_control(value);
                self.listen(board);
            }
            SCRATCH => registers.scratch = value,
            _ => {}
        }
        if !was_in_break && self.registers.sends_itself_a_break() {
            self.registers.receive(board, 0, true);
        }
    }

    fn transmit(&mut self, board: &dyn Board, byte: u8) {
        // The line must fall here, or an edge-triggered controller would miss the next interrupt.
        self.registers.emptied = false;
        self.line.set(board, self.irq, self.registers.cause() != Cause::None);
        if !self.registers.in_loopback() {
            self.wire.send(byte);
        } else if !self.registers.sends_itself_a_break() {
            self.registers.receive(board, byte, false);
        }
        self.registers.emptied = self.wire.is_drained();
    }

    fn flush(&mut self) {
        if !self.wire.is_drained() {
            self.wire.flush();
            self.registers.emptied = self.wire.is_drained();
        }
    }

    /// Takes as much input as the receiver has room for, so that the far end never overruns it.
    fn listen(&mut self, board: &dyn Board) {
        let registers = &mut self.registers;
        if registers.in_loopback() || registers.listen_at.is_some() {
            return;
        }
        let buffer = &mut [0; FIFO_SIZE][..registers.receiver.room()];
        let rts = registers.modem_control.contains(ModemControl::RTS);
        for &byte in self.wire.receive(buffer, rts) {
            registers.receive(board, byte, false);
        }
    }

    pub fn tick(&mut self, board: &dyn Board) {
        let now = board.now();
        self.flush();
        self.registers.listen_at.take_if(|due| *due <= now);
        self.listen(board);
        self.registers.timed_out |=
            self.registers.awaits_timeout() && self.registers.timeout_at <= now;
    }

    /// What the guest has sent still goes out.
    pub fn reset(&mut self, board: &dyn Board) {
        self.registers = Registers::new();
        self.listen(board);
    }

    /// Drives the interrupt line, and asks to be woken for whatever time alone will bring.
    pub fn signal(&mut self, board: &dyn Board) {
        let registers = &self.registers;
        self.line.set(board, self.irq, registers.cause() != Cause::None);
        if let Some(due) = registers.listen_at {
            board.wake_at(due);
        }
        if registers.awaits_timeout() && registers.enabled.contains(Interrupts::RECEIVED_DATA) {
            board.wake_at(registers.timeout_at);
        }
    }
}
