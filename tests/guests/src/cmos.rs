//! The RTC and its RAM.

use crate::cpu::{inb, outb};

/// Century, year, month, day.
pub const DATE: [u8; 4] = [0x32, 9, 8, 7];
/// Hours, minutes, seconds.
pub const TIME: [u8; 3] = [4, 2, 0];
pub const ALARM_TIME: [u8; 3] = [5, 3, 1];
pub const A: u8 = 0xa;
pub const B: u8 = 0xb;
pub const C: u8 = 0xc;

pub const HOURS_24: u8 = 1 << 1;
pub const BINARY: u8 = 1 << 2;
pub const UPDATE: u8 = 1 << 4;
pub const ALARM: u8 = 1 << 5;
pub const PERIODIC: u8 = 1 << 6;
pub const SET: u8 = 1 << 7;
pub const IRQ: u8 = 1 << 7;

pub fn read(index: u8) -> u8 {
    outb(0x70, index);
    inb(0x71)
}

pub fn write(index: u8, value: u8) {
    outb(0x70, index);
    outb(0x71, value);
}

/// How many times this has been called before. The count is in CMOS RAM, which outlasts a restart.
pub fn count_boot() -> u16 {
    const COUNT: [u8; 2] = [0x7e, 0x7f];
    let count = u16::from_le_bytes(COUNT.map(read));
    COUNT.into_iter().zip((count + 1).to_le_bytes()).for_each(|(index, byte)| write(index, byte));
    count
}
