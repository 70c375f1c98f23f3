//! The board's battery-backed clock.

use bulkhead_devices::rtc::registers::{DATA_PORT, INDEX_PORT};
use bulkhead_platform::acpi::Fadt;
use bulkhead_platform::rtc::{Clock, Cmos};
use spin::Mutex;

use crate::cpu::port::Port;

// SAFETY: the clock does no DMA.
const INDEX: Port = unsafe { Port::new(INDEX_PORT) };
// SAFETY: likewise.
const DATA: Port = unsafe { Port::new(DATA_PORT) };

pub struct Rtc(Mutex<Clock<CmosPorts>>);

impl Rtc {
    pub(super) fn new(fadt: &Fadt) -> Self {
        Self(Mutex::new(Clock { cmos: CmosPorts, century: fadt.century }))
    }

    /// Seconds since 1970. A machine that does not know is taken to be at the start of 2000.
    pub fn read(&self) -> i64 {
        const YEAR_2000: i64 = 946_684_800;
        self.0.lock().read().unwrap_or_else(|error| {
            log::warn!("warning: {error}; guests' clocks start in 2000");
            YEAR_2000
        })
    }

    pub fn set(&self, seconds: i64) {
        self.0.lock().set(seconds);
    }
}

struct CmosPorts;

impl Cmos for CmosPorts {
    fn read(&mut self, index: u8) -> u8 {
        INDEX.write(index);
        DATA.read()
    }

    fn write(&mut self, index: u8, value: u8) {
        INDEX.write(index);
        DATA.write(value);
    }
}
