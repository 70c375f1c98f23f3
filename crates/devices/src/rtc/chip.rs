//! The MC146818's behaviour in time: its divider, updates, flags and interrupt.

use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::registers::*;
use super::{DateTime, Format, alarm};
use crate::{Board, line::Line, time::Clock};

const CRYSTAL: Clock = Clock { hertz: 32_768 };
/// Update-in-progress comes 244 microseconds before the update.
const UPDATE_WARNING_CYCLES: u64 = 8;
const RATE_1024_HZ: u8 = 6;

/// The registers and the RAM. Anyone may read them; only the holder of the [`Chip`] writes.
pub(super) struct Cmos([AtomicU8; 128]);

impl Cmos {
    pub fn new(time: DateTime) -> Self {
        let cmos = Self([const { AtomicU8::new(0) }; _]);
        cmos.set(DIVIDER, DIVIDER_32_KHZ | RATE_1024_HZ);
        cmos.set(CONTROL, Control::TWENTY_FOUR_HOURS.bits());
        cmos.set(BATTERY, BATTERY_GOOD);
        cmos.set_time(time);
        cmos
    }

    #[inline]
    pub fn get(&self, index: u8) -> u8 {
        self.0[usize::from(index & !NMI_MASK)].load(Relaxed)
    }

    fn set(&self, index: u8, value: u8) {
        self.0[usize::from(index & !NMI_MASK)].store(value, Relaxed);
    }

    fn control(&self) -> Control {
        Control::from_bits_retain(self.get(CONTROL))
    }

    fn format(&self) -> Format {
        Format::from_register_b(self.get(CONTROL))
    }

    fn time(&self) -> DateTime {
        DateTime::read(|index| self.get(index))
    }

    fn set_time(&self, time: DateTime) {
        for (index, value) in time.registers(self.format()) {
            self.set(index, value);
        }
    }

    fn divider_runs(&self) -> bool {
        self.get(DIVIDER) & DIVIDER_TIME_BASE <= DIVIDER_32_KHZ
    }

    fn updates(&self) -> bool {
        self.divider_runs() && !self.control().contains(Control::SET)
    }

    /// In cycles of the crystal.
    fn period(&self) -> Option<u64> {
        match self.get(DIVIDER) & DIVIDER_RATE {
            0 => None,
            // With this crystal, rates 1 and 2 repeat rates 8 and 9.
            rate @ (1 | 2) => Some(1 << (rate + 6)),
            rate => Some(1 << (rate - 1)),
        }
    }

    fn updates_until_alarm(&self) -> Option<u64> {
        alarm::updates_until(|index| self.get(index))
    }
}

#[derive(Default)]
pub(super) struct Chip {
    /// The tick at which the divider held `origin_cycles`.
    origin: u64,
    origin_cycles: u64,
    /// How far the divider had counted when the chip last caught up.
    cycles: u64,
    events: Events,
    /// Whether the guest has written a time of which the board has not heard.
    time_written: bool,
    line: Line,
}

impl Chip {
    pub fn new(now: u64) -> Self {
        Self { origin: now, ..Self::default() }
    }

    /// Makes the updates and sets the flags that have become due. Every other method expects this done.
    pub fn catch_up(&mut self, board: &dyn Board, cmos: &Cmos) {
        if !cmos.divider_runs() {
            return;
        }
        let now =
            self.origin_cycles + CRYSTAL.cycles(board, board.now().saturating_sub(self.origin));
        let (before, now) = (self.cycles, now.max(self.cycles));
        self.cycles = now;
        if cmos.period().is_some_and(|period| now / period != before / period) {
            self.events |= Events::PERIODIC;
        }
        let seconds = now / CRYSTAL.hertz - before / CRYSTAL.hertz;
        if seconds != 0 && cmos.updates() {
            self.events |= Events::UPDATE;
            if cmos.updates_until_alarm().is_some_and(|updates| updates <= seconds) {
                self.events |= Events::ALARM;
            }
            cmos.set_time(cmos.time().after(seconds as i64));
        }
    }

    fn next_multiple(&self, period: u64) -> u64 {
        (self.cycles / period + 1) * period
    }

    fn tick_of(&self, board: &dyn Board, cycles: u64) -> u64 {
        self.origin.saturating_add(CRYSTAL.ticks(board, cycles.saturating_sub(self.origin_cycles)))
    }

    fn update_warning(&self) -> u64 {
        self.next_multiple(CRYSTAL.hertz) - UPDATE_WARNING_CYCLES
    }

    /// The tick before which time alone changes no register but C.
    pub fn stable_until(&self, board: &dyn Board, cmos: &Cmos) -> u64 {
        if cmos.updates() { self.tick_of(board, self.update_warning()) } else { u64::MAX }
    }

    fn interrupts(&self, cmos: &Cmos) -> bool {
        self.events.bits() & cmos.get(CONTROL) != 0
    }

    /// Drives the interrupt line. While it is low, asks to be woken for the event that will raise it;
    /// so there is at most one wake-up for each time that the guest reads register C.
    pub fn signal(&mut self, board: &dyn Board, cmos: &Cmos) {
        let interrupts = self.interrupts(cmos);
        self.line.set(board, IRQ, interrupts);
        if interrupts || !cmos.divider_runs() {
            return;
        }
        let control = cmos.control();
        let updates = if !cmos.updates() {
            None
        } else if control.contains(Control::UPDATE_IRQ) {
            Some(1)
        } else if control.contains(Control::ALARM_IRQ) {
            cmos.updates_until_alarm()
        } else {
            None
        };
        let update = updates.map(|updates| (self.cycles / CRYSTAL.hertz + updates) * CRYSTAL.hertz);
        let period = cmos.period().filter(|_| control.contains(Control::PERIODIC_IRQ));
        if let Some(due) =
            update.into_iter().chain(period.map(|period| self.next_multiple(period))).min()
        {
            board.wake_at(self.tick_of(board, due));
        }
    }

    pub fn read(&mut self, board: &dyn Board, cmos: &Cmos, index: u8) -> u8 {
        match index {
            DIVIDER if cmos.updates() && self.cycles >= self.update_warning() => {
                cmos.get(DIVIDER) | UPDATE_IN_PROGRESS
            }
            EVENTS => {
                let mut events = self.events;
                events.set(Events::IRQ, self.interrupts(cmos));
                self.events = Events::empty();
                self.line.set(board, IRQ, false);
                events.bits()
            }
            _ => cmos.get(index),
        }
    }

    pub fn write(&mut self, board: &dyn Board, cmos: &Cmos, index: u8, value: u8) {
        match index {
            DIVIDER => {
                // The first update comes half a second after the divider leaves reset.
                if !cmos.divider_runs() {
                    self.origin = board.now();
                    self.origin_cycles = CRYSTAL.hertz / 2;
                    self.cycles = self.origin_cycles;
                }
                cmos.set(DIVIDER, value & !UPDATE_IN_PROGRESS);
            }
            CONTROL => write_control(cmos, Control::from_bits_retain(value)),
            EVENTS | BATTERY => {}
            SECONDS | MINUTES | HOURS | DAY | MONTH | YEAR | CENTURY => {
                cmos.set(index, value);
                self.time_written = true;
            }
            _ => cmos.set(index, value),
        }
        if self.time_written && cmos.updates() && cmos.time().is_valid() {
            self.time_written = false;
            board.clock_was_set(cmos.time().to_unix());
        }
    }

    /// The reset pin clears the flags and their enable bits, and leaves the time and the RAM.
    pub fn reset(&mut self, cmos: &Cmos) {
        let cleared =
            Control::PERIODIC_IRQ | Control::ALARM_IRQ | Control::UPDATE_IRQ | Control::SQUARE_WAVE;
        cmos.set(CONTROL, (cmos.control() - cleared).bits());
        self.events = Events::empty();
    }
}

fn write_control(cmos: &Cmos, mut control: Control) {
    if control.contains(Control::SET) {
        control -= Control::UPDATE_IRQ;
    }
    let (time, format) = (cmos.time(), cmos.format());
    cmos.set(CONTROL, control.bits());
    // The real chip leaves the time as garbage here, on which nobody can rely.
    if cmos.format() != format && time.is_valid() {
        cmos.set_time(time);
    }
}
