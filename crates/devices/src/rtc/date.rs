//! The Gregorian calendar, and how an MC146818 holds it in its registers.

use chrono::{Datelike, NaiveDate, NaiveTime, Timelike};

use super::registers::{
    CENTURY, CONTROL, Control, DAY, HOURS, MINUTES, MONTH, SECONDS, WEEKDAY, YEAR,
};
use crate::bcd;

pub(super) const SECONDS_PER_DAY: i64 = 24 * 3600;
const LAST_YEAR: u16 = 9999;
/// When the last year ends, in seconds since 1970.
const END_OF_TIME: i64 = 253_402_300_800;
/// From year 0 until then: 25 cycles of 400 years.
const ALL_TIME: i64 = 25 * 146_097 * SECONDS_PER_DAY;
const AFTERNOON: u8 = 1 << 7;

/// How the time registers are encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    binary: bool,
    twenty_four_hours: bool,
}

impl Format {
    pub fn from_register_b(value: u8) -> Self {
        let control = Control::from_bits_retain(value);
        Self {
            binary: control.contains(Control::BINARY),
            twenty_four_hours: control.contains(Control::TWENTY_FOUR_HOURS),
        }
    }

    pub(super) fn decode(self, register: u8) -> u8 {
        if self.binary { register } else { bcd::decode(register.into()) as u8 }
    }

    pub(super) fn encode(self, value: u8) -> u8 {
        if self.binary { value } else { bcd::encode(value.into()) as u8 }
    }

    pub(super) fn decode_hour(self, register: u8) -> u8 {
        if self.twenty_four_hours {
            return self.decode(register);
        }
        self.decode(register & !AFTERNOON) % 12 + if register & AFTERNOON != 0 { 12 } else { 0 }
    }

    pub(super) fn encode_hour(self, hour: u8) -> u8 {
        if self.twenty_four_hours {
            return self.encode(hour);
        }
        let on_the_dial = if hour.is_multiple_of(12) { 12 } else { hour % 12 };
        self.encode(on_the_dial) | if hour >= 12 { AFTERNOON } else { 0 }
    }
}

/// A date and time as the registers give it, which need not be one that exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DateTime {
    pub year: u16,
    pub month: u8,
    pub day: u8,
    /// Sunday is 1. The chip counts it apart from the date.
    pub weekday: u8,
    pub hour: u8,
    pub minute: u8,
    pub second: u8,
}

impl DateTime {
    /// Decodes the registers that `register` reads by index, in the format that register B names.
    pub fn read(mut register: impl FnMut(u8) -> u8) -> Self {
        let format = Format::from_register_b(register(CONTROL));
        let hour = format.decode_hour(register(HOURS));
        let mut field = |index| format.decode(register(index));
        Self {
            year: u16::from(field(CENTURY)) * 100 + u16::from(field(YEAR)),
            month: field(MONTH),
            day: field(DAY),
            weekday: field(WEEKDAY),
            hour,
            minute: field(MINUTES),
            second: field(SECONDS),
        }
    }

    /// The index and value of every time register.
    pub fn registers(&self, format: Format) -> [(u8, u8); 8] {
        [
            (SECONDS, format.encode(self.second)),
            (MINUTES, format.encode(self.minute)),
            (HOURS, format.encode_hour(self.hour)),
            (WEEKDAY, format.encode(self.weekday)),
            (DAY, format.encode(self.day)),
            (MONTH, format.encode(self.month)),
            (YEAR, format.encode((self.year % 100) as u8)),
            (CENTURY, format.encode((self.year / 100) as u8)),
        ]
    }

    /// Whether this moment exists. The weekday does not count.
    pub fn is_valid(&self) -> bool {
        *self == Self { weekday: self.weekday, ..Self::from_unix(self.to_unix()) }
    }

    /// Seconds since 1970. A field that is out of range counts as the nearest that is not.
    pub fn to_unix(&self) -> i64 {
        let (year, month) = (self.year.min(LAST_YEAR), self.month.clamp(1, 12));
        let first = NaiveDate::from_ymd_opt(year.into(), month.into(), 1).unwrap_or_default();
        let days = i64::from(self.day.clamp(1, first.num_days_in_month()) - 1);
        let (hour, minute, second) = (self.hour.min(23), self.minute.min(59), self.second.min(59));
        let time = i64::from(hour) * 3600 + i64::from(minute) * 60 + i64::from(second);
        first.and_time(NaiveTime::MIN).and_utc().timestamp() + days * SECONDS_PER_DAY + time
    }

    /// The year after 9999 is 0.
    pub fn from_unix(seconds: i64) -> Self {
        let seconds = seconds.rem_euclid(ALL_TIME);
        let seconds = if seconds < END_OF_TIME { seconds } else { seconds - ALL_TIME };
        let time = chrono::DateTime::from_timestamp(seconds, 0).unwrap_or_default().naive_utc();
        Self {
            year: time.year() as u16,
            month: time.month() as u8,
            day: time.day() as u8,
            weekday: time.weekday().number_from_sunday() as u8,
            hour: time.hour() as u8,
            minute: time.minute() as u8,
            second: time.second() as u8,
        }
    }

    /// What the chip shows after `seconds` more updates.
    pub(super) fn after(&self, seconds: i64) -> Self {
        let (before, after) = (self.to_unix(), self.to_unix().saturating_add(seconds));
        let weekday = match after.div_euclid(SECONDS_PER_DAY) - before.div_euclid(SECONDS_PER_DAY) {
            0 => self.weekday,
            midnights => ((i64::from(self.weekday) + midnights - 1) % 7) as u8 + 1,
        };
        Self { weekday, ..Self::from_unix(after) }
    }
}
