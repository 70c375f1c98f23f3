//! The periodic interrupts of the PIT and the RTC.
//!
//! Each is prepared first and then started by a single write, so that the caller can time its start.

use crate::cmos;
use crate::cpu::outb;

pub const PIT_PIN: u8 = 2;
pub const PIT_HERTZ: u64 = 1_193_182;
pub const RTC_PIN: u8 = 8;
pub const RTC_HERTZ: u64 = 32_768;
/// In cycles of its crystal.
pub const RTC_SHORTEST_PERIOD: u64 = 4;

const PIT_COUNTER: u16 = 0x40;
const PIT_CONTROL: u16 = 0x43;
/// Counter 0 as a rate generator, which stands still until it has both bytes of a count.
const RATE_GENERATOR: u8 = 0x34;

const CMOS_DATA: u16 = 0x71;
const DIVIDER_IN_RESET: u8 = 0x70;
const DIVIDER_RUNS: u8 = 0x20;
const FASTEST_RATE: u8 = 3;

pub fn prepare_pit(count: u16) {
    outb(PIT_CONTROL, RATE_GENERATOR);
    outb(PIT_COUNTER, count as u8);
}

pub fn start_pit(count: u16) {
    outb(PIT_COUNTER, (count >> 8) as u8);
}

/// Leaves register A selected for [`start_rtc`].
pub fn prepare_rtc() {
    cmos::write(cmos::A, DIVIDER_IN_RESET);
    cmos::write(cmos::B, cmos::HOURS_24 | cmos::PERIODIC);
    cmos::read(cmos::C);
    cmos::read(cmos::A);
}

/// Starts it at its shortest period. It interrupts again only once register C has been read.
pub fn start_rtc() {
    outb(CMOS_DATA, DIVIDER_RUNS | FASTEST_RATE);
}

pub fn stop() {
    outb(PIT_CONTROL, RATE_GENERATOR);
    cmos::write(cmos::B, cmos::HOURS_24);
}
