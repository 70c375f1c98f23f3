use bulkhead_devices::rtc::DateTime;

use crate::machine::{BOOT_TIME, MICROSECOND, MILLISECOND, Machine, SECOND};

const A: u8 = 0xa;
const B: u8 = 0xb;
const C: u8 = 0xc;
/// Century, year, month, day, weekday, hour, minute, second.
const TIME: [u8; 8] = [0x32, 9, 8, 7, 6, 4, 2, 0];

pub fn get(machine: &Machine, index: u8) -> u8 {
    machine.outb(0x70, index);
    machine.inb(0x71)
}

pub fn set(machine: &Machine, index: u8, value: u8) {
    machine.outb(0x70, index);
    machine.outb(0x71, value);
}

fn time(machine: &Machine) -> [u8; 8] {
    TIME.map(|index| get(machine, index))
}

fn set_time(machine: &Machine, format: u8, time: [u8; 8]) {
    set(machine, B, 0x80 | format);
    TIME.into_iter().zip(time).for_each(|(index, value)| set(machine, index, value));
    set(machine, B, format);
}

#[test]
fn the_clock_starts_at_the_given_time_and_runs_without_a_timer() {
    let machine = Machine::new();
    assert_eq!(time(&machine), [0x20, 0x24, 0x02, 0x28, 4, 0x23, 0x59, 0x58]);
    assert_eq!([A, B, C, 0xd].map(|index| get(&machine, index)), [0x26, 0x02, 0, 0x80]);
    assert_eq!(machine.pass(2 * SECOND - 1), 0);
    assert_eq!(get(&machine, 0), 0x59);
    machine.pass(1);
    assert_eq!(time(&machine), [0x20, 0x24, 0x02, 0x29, 5, 0, 0, 0]);
}

#[test]
fn a_second_carries_into_every_field_in_every_format() {
    let cases = [
        (0x02, [0x19, 0x99, 0x12, 0x31, 7, 0x23, 0x59, 0x59], [0x20, 0, 1, 1, 1, 0, 0, 0]),
        (0x02, [0x20, 0, 2, 0x28, 2, 0x23, 0x59, 0x59], [0x20, 0, 2, 0x29, 3, 0, 0, 0]),
        (0x06, [21, 0, 2, 28, 1, 23, 59, 59], [21, 0, 3, 1, 2, 0, 0, 0]),
        (0x00, [0x20, 0x23, 4, 0x30, 1, 0x91, 0x59, 0x59], [0x20, 0x23, 5, 1, 2, 0x12, 0, 0]),
        (0x04, [20, 23, 4, 30, 1, 11, 59, 59], [20, 23, 4, 30, 1, 0x8c, 0, 0]),
        (0x00, [0x20, 0x23, 4, 0x30, 1, 0x92, 0x59, 0x59], [0x20, 0x23, 4, 0x30, 1, 0x81, 0, 0]),
    ];
    for (format, before, after) in cases {
        let machine = Machine::new();
        set_time(&machine, format, before);
        machine.pass(SECOND);
        assert_eq!(time(&machine), after);
    }
}

#[test]
fn a_change_of_format_keeps_the_time() {
    let machine = Machine::new();
    set(&machine, B, 0x04);
    assert_eq!(time(&machine), [20, 24, 2, 28, 4, 0x8b, 59, 58]);
}

#[test]
fn the_calendar_agrees_with_known_dates() {
    for (seconds, date) in [
        (0, (1970, 1, 1, 5)),
        (951_782_400, (2000, 2, 29, 3)),
        (-1, (1969, 12, 31, 4)),
        (4_107_542_400, (2100, 3, 1, 2)),
    ] {
        let time = DateTime::from_unix(seconds);
        assert_eq!((time.year, time.month, time.day, time.weekday), date);
    }
    assert!(!DateTime { year: 2023, ..DateTime::from_unix(951_782_400) }.is_valid());
}

#[test]
fn set_holds_the_time_and_turns_the_update_interrupt_off() {
    let machine = Machine::new();
    set(&machine, B, 0x92);
    machine.pass(5 * SECOND - MICROSECOND);
    assert_eq!([0, A, B, C].map(|index| get(&machine, index)), [0x58, 0x26, 0x82, 0x40]);
    set(&machine, B, 0x02);
    machine.pass(MICROSECOND);
    assert_eq!(get(&machine, 0), 0x59);
}

#[test]
fn the_first_update_comes_half_a_second_after_the_divider_is_released() {
    let machine = Machine::new();
    set(&machine, A, 0x76);
    machine.pass(3300 * MILLISECOND);
    assert_eq!(get(&machine, C), 0);
    set(&machine, A, 0x26);
    machine.pass(SECOND / 2 - 1);
    assert_eq!(get(&machine, 0), 0x58);
    machine.pass(1);
    assert_eq!(get(&machine, 0), 0x59);
}

#[test]
fn update_in_progress_warns_244_microseconds_ahead_and_cannot_be_written() {
    let machine = Machine::new();
    set(&machine, A, 0xa6);
    for (step, expected) in
        [(SECOND - 245 * MICROSECOND, 0x26), (MICROSECOND, 0xa6), (244 * MICROSECOND, 0x26)]
    {
        machine.pass(step);
        assert_eq!(get(&machine, A), expected);
    }
}

#[test]
fn flags_are_set_without_their_interrupts_and_cleared_by_reading() {
    let machine = Machine::new();
    machine.pass(100 * SECOND);
    assert_eq!((get(&machine, C), get(&machine, C)), (0x70, 0));
    assert_eq!(machine.rises(8), []);
}

#[test]
fn reading_register_c_lowers_the_interrupt_line() {
    let machine = Machine::new();
    set(&machine, A, 0x20);
    set(&machine, B, 0x12);
    machine.pass(SECOND);
    assert!(machine.line(8));
    assert_eq!((get(&machine, C), machine.line(8)), (0x90, false));
}

#[test]
fn enabling_an_interrupt_whose_flag_is_set_raises_the_line_at_once() {
    let machine = Machine::new();
    machine.pass(SECOND);
    set(&machine, B, 0x12);
    assert!(machine.line(8));
}

#[test]
fn each_rate_interrupts_at_its_frequency() {
    for (rate, hertz) in [(0, 0), (1, 256), (2, 128), (3, 8192), (6, 1024), (15, 2)] {
        let machine = Machine::new();
        set(&machine, A, 0x20 | rate);
        set(&machine, B, 0x42);
        for _ in 0..5000 {
            machine.pass(100 * MICROSECOND);
            if machine.line(8) {
                assert_eq!(get(&machine, C), 0xc0);
            }
        }
        assert_eq!(machine.rises(8).len(), hertz / 2, "rate {rate}");
    }
}

#[test]
fn an_interrupt_that_nobody_serves_costs_one_wake_up() {
    let machine = Machine::new();
    set(&machine, A, 0x23);
    set(&machine, B, 0x72);
    assert_eq!(machine.pass(10 * SECOND), 1);
}

#[test]
fn an_alarm_knows_morning_from_afternoon_and_an_impossible_one_never_rings() {
    for (hour, rises) in [(0x81, vec![(2 + 13 * 3600) * SECOND]), (0x13, vec![])] {
        let machine = Machine::new();
        set(&machine, 5, hour);
        set(&machine, B, 0x20);
        machine.pass(200_000 * SECOND);
        assert_eq!(machine.rises(8), rises);
    }
}

#[test]
fn time_and_ram_survive_a_reset_but_interrupts_do_not() {
    let (machine, date) = (Machine::new(), [19, 85, 10, 26, 7, 1, 21, 0]);
    set_time(&machine, 0x46, date);
    set(&machine, 0x7f, 0x5a);
    machine.pass(MILLISECOND);
    machine.bus.reset(&machine);
    assert_eq!((time(&machine), machine.line(8)), (date, false));
    assert_eq!([0x7f, B, C].map(|index| get(&machine, index)), [0x5a, 0x06, 0]);
}

#[test]
fn the_nmi_bit_is_no_part_of_the_index() {
    let machine = Machine::new();
    set(&machine, 0x80 | 0x40, 0x77);
    assert_eq!((machine.inb(0x70), get(&machine, 0x40)), (0xc0, 0x77));
}

#[test]
fn the_board_hears_of_a_new_time_once_it_is_whole_and_valid() {
    let machine = Machine::new();
    set_time(&machine, 0x06, [20, 24, 2, 31, 4, 0, 0, 0]);
    set_time(&machine, 0x06, [20, 24, 2, 28, 4, 23, 59, 50]);
    set(&machine, B, 0x02);
    assert_eq!(machine.heard.borrow().clock_settings, [BOOT_TIME - 8]);
}
