use bulkhead_devices::rtc::registers::{CENTURY, CONTROL, DIVIDER, UPDATE_IN_PROGRESS};
use bulkhead_devices::rtc::{DateTime, Format};
use bulkhead_platform::rtc::{Clock, Cmos, Error};

/// The last second of 2023, and so of its day and month too.
const NEW_YEARS_EVE: i64 = 1_704_067_199;
/// Binary or BCD, with 12 or 24 hours.
const MODES: [u8; 4] = [0, 2, 4, 6];

/// A chip whose time moves on by a second, without warning, after so many reads.
struct Chip {
    registers: [u8; 128],
    reads_until_tick: usize,
}

impl Chip {
    fn show(&mut self, time: i64) {
        let format = Format::from_register_b(self.registers[usize::from(CONTROL)]);
        for (index, value) in DateTime::from_unix(time).registers(format) {
            self.write(index, value);
        }
    }
}

impl Cmos for Chip {
    fn read(&mut self, index: u8) -> u8 {
        self.reads_until_tick = self.reads_until_tick.wrapping_sub(1);
        if self.reads_until_tick == 0 {
            self.show(NEW_YEARS_EVE + 1);
        }
        self.registers[usize::from(index)]
    }

    fn write(&mut self, index: u8, value: u8) {
        self.registers[usize::from(index)] = value;
    }
}

fn clock(mode: u8, reads_until_tick: usize, century: Option<u8>) -> Clock<Chip> {
    let mut cmos = Chip { registers: [0; 128], reads_until_tick };
    cmos.write(CONTROL, mode);
    cmos.show(NEW_YEARS_EVE);
    Clock { cmos, century }
}

#[test]
fn an_update_at_any_moment_never_gives_a_mixture_of_two_times() {
    for mode in MODES {
        for reads in 1..40 {
            let time = clock(mode, reads, Some(CENTURY)).read().unwrap();
            assert!([0, 1].contains(&(time - NEW_YEARS_EVE)), "mode {mode}, read {reads}");
        }
    }
}

#[test]
fn setting_keeps_the_mode_and_touches_no_century_that_acpi_does_not_name() {
    for mode in MODES {
        let mut clock = clock(mode, 0, None);
        clock.cmos.write(CENTURY, 0xa5);
        clock.set(2_000_000_000);
        assert_eq!(clock.read(), Ok(2_000_000_000));
        assert_eq!([CONTROL, CENTURY].map(|index| clock.cmos.read(index)), [mode, 0xa5]);
    }
}

#[test]
fn an_absent_stuck_or_blank_clock_is_an_error() {
    for (fill, divider, error) in [
        (0xff, 0xff, Error::Absent),
        (1, UPDATE_IN_PROGRESS, Error::Absent),
        (0, 0, Error::Invalid),
    ] {
        let mut clock = clock(0, 0, None);
        clock.cmos.registers.fill(fill);
        clock.cmos.write(DIVIDER, divider);
        assert_eq!(clock.read(), Err(error));
    }
}
