//! Reads and sets the machine's own MC146818, in whatever format firmware left it.

use bulkhead_devices::rtc::registers::{CENTURY, CONTROL, Control, DIVIDER, UPDATE_IN_PROGRESS};
use bulkhead_devices::rtc::{DateTime, Format};

/// An update hides the time for 2.2 ms, and a read takes at least a microsecond on real hardware.
const MAX_POLLS: usize = 100_000;
const MAX_READINGS: usize = 8;

/// The chip's registers.
pub trait Cmos {
    fn read(&mut self, index: u8) -> u8;
    fn write(&mut self, index: u8, value: u8);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the battery-backed clock does not answer")]
    Absent,
    #[error("the battery-backed clock does not hold a date")]
    Invalid,
}

pub struct Clock<C> {
    pub cmos: C,
    /// The register that ACPI names for the century. Without one, it is the 21st.
    pub century: Option<u8>,
}

impl<C: Cmos> Clock<C> {
    /// Seconds since 1970. Two readings must agree, since an update may come between registers.
    pub fn read(&mut self) -> Result<i64, Error> {
        let mut previous = self.reading()?;
        for _ in 0..MAX_READINGS {
            let date = self.reading()?;
            if core::mem::replace(&mut previous, date) == date && date.is_valid() {
                return Ok(date.to_unix());
            }
        }
        Err(Error::Invalid)
    }

    pub fn set(&mut self, unix_seconds: i64) {
        let control = self.cmos.read(CONTROL) & !Control::SET.bits();
        self.cmos.write(CONTROL, control | Control::SET.bits());
        let registers =
            DateTime::from_unix(unix_seconds).registers(Format::from_register_b(control));
        for (index, value) in registers {
            if let Some(index) = self.locate(index) {
                self.cmos.write(index, value);
            }
        }
        self.cmos.write(CONTROL, control);
    }

    fn reading(&mut self) -> Result<DateTime, Error> {
        let polls = (0..MAX_POLLS).map(|_| self.cmos.read(DIVIDER));
        let mut polls = polls.take_while(|&divider| divider != u8::MAX);
        let settled = polls.any(|divider| divider & UPDATE_IN_PROGRESS == 0);
        let mut date = DateTime::read(|index| self.locate(index).map_or(0, |i| self.cmos.read(i)));
        if date.year < 100 {
            date.year += 2000;
        }
        settled.then_some(date).ok_or(Error::Absent)
    }

    fn locate(&self, index: u8) -> Option<u8> {
        match index {
            CENTURY => self.century,
            _ => Some(index),
        }
    }
}
