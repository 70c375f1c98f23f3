//! The IOAPIC.

use crate::apic;
use crate::cpu::{peek, poke};

pub const SELECT: u64 = 0xfec0_0000;
pub const DATA: u64 = SELECT + 0x10;

pub const ACTIVE_LOW: u32 = 1 << 13;
pub const REMOTE_IRR: u32 = 1 << 14;
pub const LEVEL: u32 = 1 << 15;
pub const MASKED: u32 = 1 << 16;

pub fn read(register: u8) -> u32 {
    poke(SELECT, u32::from(register));
    peek(DATA)
}

pub fn write(register: u8, value: u32) {
    poke(SELECT, u32::from(register));
    poke(DATA, value);
}

/// The register that holds the low half of a pin's entry.
pub const fn entry(pin: u8) -> u8 {
    0x10 + 2 * pin
}

/// Sends a pin to the calling CPU, with any of the bits above.
pub fn route(pin: u8, vector: u8, bits: u32) {
    write(entry(pin) + 1, apic::id() << 24);
    write(entry(pin), u32::from(vector) | bits);
}

pub fn mask(pin: u8) {
    write(entry(pin), read(entry(pin)) | MASKED);
}
