//! The MC146818's ports, registers and bits, for the emulated chip and for the host's.

use bitflags::bitflags;

pub const INDEX_PORT: u16 = 0x70;
pub const DATA_PORT: u16 = 0x71;
pub const IRQ: u8 = 8;
/// The bit of the index port that masks the chipset's NMIs, and is no part of the index.
pub const NMI_MASK: u8 = 1 << 7;

pub const SECONDS: u8 = 0x00;
pub const SECONDS_ALARM: u8 = 0x01;
pub const MINUTES: u8 = 0x02;
pub const MINUTES_ALARM: u8 = 0x03;
pub const HOURS: u8 = 0x04;
pub const HOURS_ALARM: u8 = 0x05;
pub const WEEKDAY: u8 = 0x06;
pub const DAY: u8 = 0x07;
pub const MONTH: u8 = 0x08;
pub const YEAR: u8 = 0x09;
/// Register A.
pub const DIVIDER: u8 = 0x0a;
/// Register B.
pub const CONTROL: u8 = 0x0b;
/// Register C.
pub const EVENTS: u8 = 0x0c;
/// Register D.
pub const BATTERY: u8 = 0x0d;
pub const CENTURY: u8 = 0x32;

pub const DIVIDER_RATE: u8 = 0x0f;
pub const DIVIDER_TIME_BASE: u8 = 0x70;
/// The time base of a PC. Every higher value holds the divider in reset.
pub const DIVIDER_32_KHZ: u8 = 0x20;
pub const UPDATE_IN_PROGRESS: u8 = 1 << 7;
pub const BATTERY_GOOD: u8 = 1 << 7;

bitflags! {
    /// Register B. Each interrupt's enable bit has the place of its flag in [`Events`].
    #[derive(Clone, Copy)]
    pub struct Control: u8 {
        const SET = 1 << 7;
        const PERIODIC_IRQ = 1 << 6;
        const ALARM_IRQ = 1 << 5;
        const UPDATE_IRQ = 1 << 4;
        const SQUARE_WAVE = 1 << 3;
        const BINARY = 1 << 2;
        const TWENTY_FOUR_HOURS = 1 << 1;
        const DAYLIGHT_SAVING = 1 << 0;
    }

    /// Register C. Reading it clears it and lowers the interrupt line.
    #[derive(Clone, Copy, Default)]
    pub struct Events: u8 {
        const IRQ = 1 << 7;
        const PERIODIC = 1 << 6;
        const ALARM = 1 << 5;
        const UPDATE = 1 << 4;
    }
}
