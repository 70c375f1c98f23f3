//! Promises that hold for every input, tried on inputs from a fixed seed.

use bulkhead_devices::rtc::{DateTime, Format};
use bulkhead_devices::{Space, Width};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::machine::{Machine, SECOND};
use crate::{hostile, pit, rtc, uart};

/// Years 0 to 9999.
const ALL_TIMES: std::ops::Range<i64> = -62_167_219_200..253_402_300_800;

fn alarm_field(values: u8) -> impl Strategy<Value = u8> {
    prop_oneof![0..values, 0xc0..=0xffu8]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_guest_makes_a_device_panic_or_storm(script in vec(any::<u8>(), 0..6000)) {
        hostile::play(&script);
    }

    #[test]
    fn an_access_hits_exactly_if_it_touches_a_window(port in 0..0x500u64, width in 0..3usize) {
        let (machine, width) = (Machine::new(), Width::from_bytes(1 << width).unwrap());
        let touches = machine.bus.windows().any(|(_, window)| {
            window.base < port + width as u64 && port < window.base + window.size
        });
        prop_assert_eq!(machine.bus.read(&machine, Space::Port, port, width).is_some(), touches);
    }

    #[test]
    fn every_time_survives_the_registers_in_every_format(seconds in ALL_TIMES, control in any::<u8>()) {
        let registers = DateTime::from_unix(seconds).registers(Format::from_register_b(control));
        let read = DateTime::read(|index| registers.iter().find(|pair| pair.0 == index).map_or(control, |pair| pair.1));
        prop_assert!(read.is_valid());
        prop_assert_eq!(read.to_unix(), seconds);
    }

    #[test]
    fn the_alarm_rings_at_the_first_second_that_matches(
        start in 0..86_400u64, hour in alarm_field(24), minute in alarm_field(60), second in alarm_field(60),
    ) {
        let machine = Machine::new();
        machine.pass((start + 2) * SECOND);
        for (index, value) in [(0xb, 0x06), (1, second), (3, minute), (5, hour)] {
            rtc::set(&machine, index, value);
        }
        rtc::get(&machine, 0xc);
        rtc::set(&machine, 0xb, 0x26);
        machine.pass(86_400 * SECOND);
        let matches = |alarm: u8, value: u64| alarm >= 0xc0 || u64::from(alarm) == value;
        let first = (start + 1..).find(|t| matches(hour, t / 3600 % 24) && matches(minute, t / 60 % 60) && matches(second, t % 60));
        prop_assert_eq!(machine.rises(8), [(first.unwrap() + 2) * SECOND]);
    }

    #[test]
    fn a_periodic_pit_never_drifts(count in 121..=u16::MAX, mode in 2..4u8) {
        let machine = Machine::new();
        pit::program(&machine, 0, mode, count);
        pit::go_to(&machine, 50 * u64::from(count));
        let expected: Vec<_> = (1..=50).map(|period| pit::time_of(period * u64::from(count))).collect();
        prop_assert_eq!(machine.rises(2), expected);
    }

    #[test]
    fn a_uart_loses_no_byte_however_the_two_ends_take_turns(turns in vec((0..4u8, 1..40usize), 0..200), fifo in 0..2u8) {
        let machine = Machine::new();
        let cable = &machine.cables[0];
        machine.outb(uart::FIFO_CONTROL, fifo);
        let (mut fed, mut echoed) = (0, Vec::new());
        let ending = [(1, 40), (2, 40), (3, 40)].repeat(200);
        for (who, amount) in turns.into_iter().chain(ending) {
            match who {
                0 => fed += cable.to_guest.push(&(fed..fed + amount).map(|n| n as u8).collect::<Vec<_>>()),
                1 => echoed.extend(uart::take_output(&machine, amount)),
                2 => _ = machine.pass(amount as u64 * SECOND / 10_000),
                _ => while machine.inb(uart::LINE_STATUS) & 0x21 == 0x21 {
                    machine.outb(uart::DATA, machine.inb(uart::DATA));
                },
            }
        }
        prop_assert_eq!(echoed, (0..fed).map(|n| n as u8).collect::<Vec<_>>());
    }
}
