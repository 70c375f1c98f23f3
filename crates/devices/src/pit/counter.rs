//! One counter of the 8254. Its value and output are computed from the time, in cycles of its clock.

use crate::bcd;

const CONTROL_BCD: u8 = 1 << 0;
const CONTROL_MODE_SHIFT: u8 = 1;
const CONTROL_LOW_BYTE: u8 = 1 << 4;
const CONTROL_HIGH_BYTE: u8 = 1 << 5;
/// A control word with neither bit is the latch command.
pub(super) const CONTROL_BOTH_BYTES: u8 = CONTROL_LOW_BYTE | CONTROL_HIGH_BYTE;
const CONTROL_STORED: u8 = 0x3f;
const STATUS_NULL_COUNT: u8 = 1 << 6;
const STATUS_OUTPUT: u8 = 1 << 7;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    TerminalCount,
    OneShot,
    Rate,
    SquareWave,
    SoftwareStrobe,
    HardwareStrobe,
}

/// A count down from `count`, begun at the time `start`.
#[derive(Clone, Copy)]
struct Run {
    start: u64,
    count: u64,
}

#[derive(Default)]
pub(super) struct Counter {
    control: u8,
    gate: bool,
    /// The count that the guest wrote last.
    initial: Option<u64>,
    /// Whether `initial` still waits to be loaded.
    null_count: bool,
    run: Option<Run>,
    /// When the gate stopped the run.
    paused: Option<u64>,
    written_low_byte: Option<u8>,
    read_high_byte_next: bool,
    latched_count: Option<u16>,
    latched_status: Option<u8>,
}

impl Counter {
    /// A counter in square-wave mode that has no count yet, and so stands still.
    pub fn idle(gate: bool) -> Self {
        Self::new(CONTROL_BOTH_BYTES | 3 << CONTROL_MODE_SHIFT, gate)
    }

    fn new(control: u8, gate: bool) -> Self {
        Self { control: control & CONTROL_STORED, gate, null_count: true, ..Self::default() }
    }

    pub fn set_control(&mut self, control: u8) {
        *self = Self::new(control, self.gate);
    }

    fn mode(&self) -> Mode {
        match self.control >> CONTROL_MODE_SHIFT & 0b111 {
            0 => Mode::TerminalCount,
            1 => Mode::OneShot,
            2 | 6 => Mode::Rate,
            3 | 7 => Mode::SquareWave,
            4 => Mode::SoftwareStrobe,
            _ => Mode::HardwareStrobe,
        }
    }

    fn is_periodic(&self) -> bool {
        matches!(self.mode(), Mode::Rate | Mode::SquareWave)
    }

    fn is_triggered_by_gate(&self) -> bool {
        matches!(self.mode(), Mode::OneShot | Mode::HardwareStrobe)
    }

    fn is_bcd(&self) -> bool {
        self.control & CONTROL_BCD != 0
    }

    fn modulus(&self) -> u64 {
        if self.is_bcd() { 10_000 } else { 0x1_0000 }
    }

    fn load(&mut self, now: u64) {
        self.run = self.initial.map(|count| Run { start: now, count });
        self.null_count = self.run.is_none();
        self.paused = (!self.gate).then_some(now);
    }

    /// Loads a count that was waiting for the end of a period. Every other method expects this done.
    pub fn advance(&mut self, now: u64) {
        if let Some(run) = self.run
            && self.null_count
            && self.is_periodic()
            && self.elapsed(run, now) >= run.count
        {
            self.load(run.start + run.count);
        }
    }

    fn elapsed(&self, run: Run, now: u64) -> u64 {
        self.paused.unwrap_or(now).saturating_sub(run.start)
    }

    pub fn gate(&self) -> bool {
        self.gate
    }

    pub fn set_gate(&mut self, now: u64, gate: bool) {
        if gate == core::mem::replace(&mut self.gate, gate) {
            return;
        }
        if !gate {
            self.paused = (!self.is_triggered_by_gate()).then_some(now);
        } else if self.is_periodic() || self.is_triggered_by_gate() {
            self.load(now);
        } else if let (Some(paused), Some(run)) = (self.paused.take(), &mut self.run) {
            run.start += now.saturating_sub(paused);
        }
    }

    fn value(&self, now: u64) -> u16 {
        let Some(run) = self.run else { return 0 };
        let (elapsed, modulus) = (self.elapsed(run, now), self.modulus());
        let value = match self.mode() {
            Mode::Rate => run.count - elapsed % run.count,
            // Each half of the wave counts down by twos.
            Mode::SquareWave => (run.count & !1) - elapsed % run.count % run.count.div_ceil(2) * 2,
            _ => run.count + modulus - elapsed % modulus,
        };
        let value = (value % modulus) as u16;
        if self.is_bcd() { bcd::encode(value) } else { value }
    }

    pub fn output(&self, now: u64) -> bool {
        let Some(run) = self.run else {
            return self.mode() != Mode::TerminalCount;
        };
        let elapsed = self.elapsed(run, now);
        match self.mode() {
            Mode::TerminalCount | Mode::OneShot => elapsed >= run.count,
            Mode::Rate => !self.gate || elapsed % run.count != run.count - 1,
            Mode::SquareWave => !self.gate || elapsed % run.count < run.count.div_ceil(2),
            Mode::SoftwareStrobe | Mode::HardwareStrobe => elapsed != run.count,
        }
    }

    /// When the output next rises after `now`, if the gate stays high.
    pub fn next_rise(&self, now: u64) -> Option<u64> {
        let run = self.run?;
        let rise = match self.mode() {
            Mode::TerminalCount | Mode::OneShot => run.count,
            Mode::Rate | Mode::SquareWave => (self.elapsed(run, now) / run.count + 1) * run.count,
            Mode::SoftwareStrobe | Mode::HardwareStrobe => run.count + 1,
        };
        Some(run.start + rise).filter(|&rise| rise > now)
    }

    pub fn latch_count(&mut self, now: u64) {
        self.latched_count = self.latched_count.or(Some(self.value(now)));
    }

    pub fn latch_status(&mut self, now: u64) {
        let output = if self.output(now) { STATUS_OUTPUT } else { 0 };
        let null_count = if self.null_count { STATUS_NULL_COUNT } else { 0 };
        self.latched_status.get_or_insert(self.control | output | null_count);
    }

    pub fn read(&mut self, now: u64) -> u8 {
        if let Some(status) = self.latched_status.take() {
            return status;
        }
        let [low, high] = self.latched_count.unwrap_or_else(|| self.value(now)).to_le_bytes();
        let byte = match self.control & CONTROL_BOTH_BYTES {
            CONTROL_LOW_BYTE => low,
            CONTROL_HIGH_BYTE => high,
            _ if core::mem::take(&mut self.read_high_byte_next) => high,
            _ => {
                self.read_high_byte_next = true;
                return low;
            }
        };
        self.latched_count = None;
        byte
    }

    pub fn write(&mut self, now: u64, byte: u8) {
        let bytes = match (self.control & CONTROL_BOTH_BYTES, self.written_low_byte.take()) {
            (CONTROL_LOW_BYTE, _) => [byte, 0],
            (CONTROL_HIGH_BYTE, _) => [0, byte],
            (_, Some(low)) => [low, byte],
            (_, None) => {
                self.written_low_byte = Some(byte);
                if self.mode() == Mode::TerminalCount {
                    self.run = None;
                }
                return;
            }
        };
        let count = u16::from_le_bytes(bytes);
        let count = if self.is_bcd() { bcd::decode(count) } else { count };
        self.set_count(now, if count == 0 { self.modulus() } else { count.into() });
    }

    fn set_count(&mut self, now: u64, count: u64) {
        self.initial = Some(count);
        self.null_count = true;
        match self.run {
            // The period that is under way runs to its end.
            Some(run) if self.is_periodic() => {
                let start = run.start + self.elapsed(run, now) / run.count * run.count;
                self.run = Some(Run { start, ..run });
            }
            _ if self.is_triggered_by_gate() => {}
            _ => self.load(now),
        }
    }
}
