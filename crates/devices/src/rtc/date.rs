//! The Gregorian calendar, and how an MC146818 holds it in its registers.

use super::registers::{
    CENTURY, CONTROL, Control, DAY, HOURS, MINUTES, MONTH, SECONDS, WEEKDAY, YEAR,
};
use crate::bcd;

pub(super) const SECONDS_PER_DAY: i64 = 24 * 3600;
const LAST_YEAR: u16 = 9999;
const UNIX_EPOCH_DAY: i64 = days_before_year(1970);
/// 1 January 1970 was a Thursday, and Sunday is day 0 here.
const UNIX_EPOCH_WEEKDAY: i64 = 4;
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
        *self == self.clamped()
    }

    fn clamped(&self) -> Self {
        let (year, month) = (self.year.min(LAST_YEAR), self.month.clamp(1, 12));
        Self {
            year,
            month,
            day: self.day.clamp(1, days_in_month(year, month)),
            weekday: self.weekday,
            hour: self.hour.min(23),
            minute: self.minute.min(59),
            second: self.second.min(59),
        }
    }

    /// Seconds since 1970. A field that is out of range counts as the nearest that is not.
    pub fn to_unix(&self) -> i64 {
        let Self { year, month, day, hour, minute, second, .. } = self.clamped();
        let earlier_months: i64 =
            (1..month).map(|month| i64::from(days_in_month(year, month))).sum();
        let days = days_before_year(year) + earlier_months + i64::from(day - 1) - UNIX_EPOCH_DAY;
        days * SECONDS_PER_DAY + i64::from(hour) * 3600 + i64::from(minute) * 60 + i64::from(second)
    }

    /// The year after 9999 is 0.
    pub fn from_unix(seconds: i64) -> Self {
        let (days, time) =
            (seconds.div_euclid(SECONDS_PER_DAY), seconds.rem_euclid(SECONDS_PER_DAY));
        let mut day = (days + UNIX_EPOCH_DAY).rem_euclid(days_before_year(LAST_YEAR + 1));
        let mut year = (day / 366) as u16;
        while days_before_year(year + 1) <= day {
            year += 1;
        }
        day -= days_before_year(year);
        let mut month = 1;
        while day >= days_in_month(year, month).into() {
            day -= i64::from(days_in_month(year, month));
            month += 1;
        }
        Self {
            year,
            month,
            day: day as u8 + 1,
            weekday: (days + UNIX_EPOCH_WEEKDAY).rem_euclid(7) as u8 + 1,
            hour: (time / 3600) as u8,
            minute: (time / 60 % 60) as u8,
            second: (time % 60) as u8,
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

const fn days_before_year(year: u16) -> i64 {
    let leap_days = year.div_ceil(4) - year.div_ceil(100) + year.div_ceil(400);
    year as i64 * 365 + leap_days as i64
}

fn days_in_month(year: u16, month: u8) -> u8 {
    match month {
        2 if days_before_year(year + 1) - days_before_year(year) == 366 => 29,
        2 => 28,
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}
