//! The two ports through which a PC resets itself: the chipset's, and the keyboard controller's.

use alloc::{vec, vec::Vec};
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use crate::{Board, Device, IoRange, PowerRequest, Width};

const SYSTEM_RESET: u8 = 1 << 1;
const RESET_CPU: u8 = 1 << 2;
const FULL_RESET: u8 = 1 << 3;

/// Commands from this one up pulse each output whose bit is clear.
const PULSE_OUTPUTS: u8 = 0xf0;
const RESET_OUTPUT: u8 = 1 << 0;
/// Both buffers are empty, so a guest that waits to send its command need not.
const KEYBOARD_IDLE: u8 = 0;

#[derive(Default)]
pub struct ResetPorts {
    control: AtomicU8,
}

impl ResetPorts {
    pub const CONTROL_PORT: u16 = 0xcf9;
    pub const KEYBOARD_PORT: u16 = 0x64;
    /// What to write to the control port.
    pub const RESET_VALUE: u8 = SYSTEM_RESET | RESET_CPU;

    /// Whether writing `value` to `port` resets the machine.
    pub fn resets(port: u64, value: u8) -> bool {
        match u16::try_from(port) {
            Ok(Self::CONTROL_PORT) => value & RESET_CPU != 0,
            Ok(Self::KEYBOARD_PORT) => value >= PULSE_OUTPUTS && value & RESET_OUTPUT == 0,
            _ => false,
        }
    }
}

impl Device for ResetPorts {
    fn kind(&self) -> &'static str {
        "reset"
    }

    fn windows(&self) -> Vec<IoRange> {
        vec![
            IoRange::byte_ports(Self::CONTROL_PORT, 1),
            IoRange::byte_ports(Self::KEYBOARD_PORT, 1),
        ]
    }

    fn read(&self, _board: &dyn Board, address: u64, _width: Width) -> u64 {
        match address as u16 {
            Self::CONTROL_PORT => self.control.load(Relaxed).into(),
            _ => KEYBOARD_IDLE.into(),
        }
    }

    fn write(&self, board: &dyn Board, address: u64, _width: Width, value: u64) {
        let value = value as u8;
        if address == u64::from(Self::CONTROL_PORT) {
            self.control.store(value & (SYSTEM_RESET | FULL_RESET), Relaxed);
        }
        if Self::resets(address, value) {
            board.request_power(PowerRequest::Reset);
        }
    }

    fn reset(&self, _board: &dyn Board) {
        self.control.store(0, Relaxed);
    }
}
