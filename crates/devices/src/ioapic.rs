//! The I/O APIC: an 82093AA with more pins and the EOI register of its successors.
//!
//! Registers are atomics, so a read takes no lock. Whatever changes an entry holds the lock on the pins.
//! A pin is asserted or not, whichever polarity its entry names.

use alloc::{vec, vec::Vec};
use core::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};

use spin::Mutex;

use crate::{Board, Device, IoRange, Msi, Width};

const SELECT: u64 = IoApic::BASE;
const DATA: u64 = IoApic::BASE + 0x10;
const END_OF_INTERRUPT: u64 = IoApic::BASE + 0x40;
const WINDOW_SIZE: u64 = 0x1000;

const ID: u8 = 0;
const VERSION: u8 = 1;
const ARBITRATION: u8 = 2;
const FIRST_ENTRY: u8 = 0x10;

const ID_SHIFT: u32 = 24;
const ID_MASK: u8 = 0xf;
const VERSION_VALUE: u32 = 0x20 | (IoApic::PINS as u32 - 1) << 16;

/// What the guest has asked one pin to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RedirectionEntry(pub u64);

impl RedirectionEntry {
    const VECTOR: u64 = 0xff;
    const DELIVERY_MODE: u64 = 0b111 << 8;
    const LOWEST_PRIORITY: u64 = 1 << 8;
    const LOGICAL: u64 = 1 << 11;
    const ACTIVE_LOW: u64 = 1 << 13;
    const REMOTE_IRR: u64 = 1 << 14;
    const LEVEL: u64 = 1 << 15;
    const MASKED: u64 = 1 << 16;
    const DESTINATION_SHIFT: u32 = 56;
    const WRITABLE: u64 = Self::VECTOR
        | Self::DELIVERY_MODE
        | Self::LOGICAL
        | Self::ACTIVE_LOW
        | Self::LEVEL
        | Self::MASKED
        | 0xff << Self::DESTINATION_SHIFT;

    pub const fn vector(self) -> u8 {
        self.0 as u8
    }

    pub const fn is_masked(self) -> bool {
        self.0 & Self::MASKED != 0
    }

    pub const fn is_active_low(self) -> bool {
        self.0 & Self::ACTIVE_LOW != 0
    }

    /// NMI, INIT, SMI and ExtINT get no EOI, so they are edge-triggered whatever the entry says.
    pub const fn is_level_triggered(self) -> bool {
        self.0 & Self::LEVEL != 0 && self.0 & Self::DELIVERY_MODE <= Self::LOWEST_PRIORITY
    }

    pub const fn awaits_eoi(self) -> bool {
        self.0 & Self::REMOTE_IRR != 0
    }

    /// The message that the pin sends.
    pub const fn message(self) -> Msi {
        let destination = self.0 >> Self::DESTINATION_SHIFT << Msi::DESTINATION_SHIFT;
        let mode = if self.0 & Self::LOGICAL != 0 { Msi::LOGICAL } else { 0 };
        let trigger = if self.is_level_triggered() { Msi::LEVEL_TRIGGERED } else { 0 };
        Msi {
            address: Msi::ADDRESS_BASE | destination | mode,
            data: (self.0 & (Self::VECTOR | Self::DELIVERY_MODE)) as u32 | trigger | Msi::ASSERT,
        }
    }
}

pub struct IoApic {
    select: AtomicU8,
    id: AtomicU8,
    entries: [AtomicU64; Self::PINS as usize],
    /// One bit for each asserted pin.
    asserted: Mutex<u64>,
}

impl Default for IoApic {
    fn default() -> Self {
        Self {
            select: AtomicU8::new(0),
            id: AtomicU8::new(0),
            entries: [const { AtomicU64::new(RedirectionEntry::MASKED) }; _],
            asserted: Mutex::new(0),
        }
    }
}

impl IoApic {
    pub const BASE: u64 = 0xfec0_0000;
    pub const PINS: u8 = 48;

    /// A pin that does not exist is masked.
    pub fn entry(&self, pin: u8) -> RedirectionEntry {
        let entry = self.entries.get(usize::from(pin));
        RedirectionEntry(entry.map_or(RedirectionEntry::MASKED, |entry| entry.load(Relaxed)))
    }

    /// Ends a level-triggered interrupt. A pin that is still asserted, once the board has been
    /// told, sends it again.
    pub fn end_of_interrupt(&self, board: &dyn Board, vector: u8) {
        let awaits = |entry: RedirectionEntry| entry.awaits_eoi() && entry.vector() == vector;
        for pin in (0..Self::PINS).filter(|&pin| awaits(self.entry(pin))) {
            board.ioapic_pin_ended(pin);
            let asserted = self.asserted.lock();
            self.entries[usize::from(pin)].fetch_and(!RedirectionEntry::REMOTE_IRR, Relaxed);
            self.send_level(board, pin, *asserted);
        }
    }

    pub(crate) fn set_pin(&self, board: &dyn Board, pin: u8, level: bool) {
        if pin >= Self::PINS {
            return;
        }
        let mut asserted = self.asserted.lock();
        let rose = level && *asserted & 1 << pin == 0;
        *asserted = *asserted & !(1 << pin) | u64::from(level) << pin;
        let entry = self.entry(pin);
        if entry.is_level_triggered() {
            self.send_level(board, pin, *asserted);
        } else if rose && !entry.is_masked() {
            board.send_msi(entry.message());
        }
    }

    fn send_level(&self, board: &dyn Board, pin: u8, asserted: u64) {
        let entry = self.entry(pin);
        if asserted & 1 << pin != 0
            && entry.is_level_triggered()
            && !entry.is_masked()
            && !entry.awaits_eoi()
        {
            self.entries[usize::from(pin)].store(entry.0 | RedirectionEntry::REMOTE_IRR, Relaxed);
            board.send_msi(entry.message());
        }
    }

    fn read_register(&self, register: u8) -> u32 {
        match (register, entry_half(register)) {
            (_, Some((pin, shift))) => (self.entry(pin).0 >> shift) as u32,
            (ID | ARBITRATION, _) => u32::from(self.id.load(Relaxed)) << ID_SHIFT,
            (VERSION, _) => VERSION_VALUE,
            _ => 0,
        }
    }

    fn write_register(&self, board: &dyn Board, register: u8, value: u32) {
        if register == ID {
            self.id.store((value >> ID_SHIFT) as u8 & ID_MASK, Relaxed);
        } else if let Some((pin, shift)) = entry_half(register) {
            let bits = RedirectionEntry::WRITABLE & u64::from(u32::MAX) << shift;
            self.change_entry(board, pin, bits, u64::from(value) << shift);
        }
    }

    fn change_entry(&self, board: &dyn Board, pin: u8, bits: u64, value: u64) {
        let lock = self.asserted.lock();
        let old = self.entry(pin);
        let mut new = RedirectionEntry(old.0 & !bits | value & bits);
        // Systems that predate the EOI register clear Remote IRR by switching to edge mode and back.
        if !new.is_level_triggered() {
            new.0 &= !RedirectionEntry::REMOTE_IRR;
        }
        self.entries[usize::from(pin)].store(new.0, Relaxed);
        drop(lock);

        if old.awaits_eoi() && !new.awaits_eoi() {
            board.ioapic_pin_ended(pin);
        }
        // The board must learn of a new level-triggered vector before that vector arrives.
        if new != old {
            board.ioapic_entry_changed(pin);
        }
        let asserted = self.asserted.lock();
        self.send_level(board, pin, *asserted);
    }
}

/// The pin whose entry a register belongs to, and the register's position in that entry.
fn entry_half(register: u8) -> Option<(u8, u8)> {
    let half = register.checked_sub(FIRST_ENTRY)?;
    (half / 2 < IoApic::PINS).then_some((half / 2, half % 2 * 32))
}

impl Device for IoApic {
    fn kind(&self) -> &'static str {
        "ioapic"
    }

    fn windows(&self) -> Vec<IoRange> {
        vec![IoRange::mmio(Self::BASE, WINDOW_SIZE)]
    }

    fn read(&self, _board: &dyn Board, address: u64, _width: Width) -> u64 {
        let register = match address & !3 {
            SELECT => self.select.load(Relaxed).into(),
            DATA => self.read_register(self.select.load(Relaxed)),
            _ => 0,
        };
        u64::from(register) >> (address % 4 * 8)
    }

    fn write(&self, board: &dyn Board, address: u64, width: Width, value: u64) {
        match address {
            SELECT => self.select.store(value as u8, Relaxed),
            DATA if width >= Width::Dword => {
                self.write_register(board, self.select.load(Relaxed), value as u32)
            }
            END_OF_INTERRUPT => self.end_of_interrupt(board, value as u8),
            _ => {}
        }
    }

    fn reset(&self, board: &dyn Board) {
        self.select.store(0, Relaxed);
        self.id.store(0, Relaxed);
        *self.asserted.lock() = 0;
        for pin in 0..Self::PINS {
            self.change_entry(board, pin, RedirectionEntry::WRITABLE, RedirectionEntry::MASKED);
        }
    }
}
