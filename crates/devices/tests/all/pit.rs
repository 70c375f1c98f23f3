use bulkhead_devices::{Board, MAX_WAKES_PER_SECOND};

use crate::machine::{Machine, SECOND};

pub fn time_of(cycle: u64) -> u64 {
    (cycle * SECOND).div_ceil(1_193_182)
}

pub fn go_to(machine: &Machine, cycle: u64) {
    machine.pass(time_of(cycle) - machine.now());
}

pub fn program(machine: &Machine, counter: u8, mode: u8, count: u16) {
    machine.outb(0x43, counter << 6 | 0x30 | mode << 1);
    write_count(machine, counter, count);
}

fn write_count(machine: &Machine, counter: u8, count: u16) {
    count.to_le_bytes().into_iter().for_each(|byte| machine.outb(0x40 + u16::from(counter), byte));
}

fn count(machine: &Machine, counter: u16) -> u16 {
    u16::from_le_bytes([(); 2].map(|()| machine.inb(0x40 + counter)))
}

#[test]
fn each_mode_has_the_waveform_and_counts_of_the_data_sheet() {
    let modes = [
        (0, "____^^^^^", [4, 3, 2, 1, 0, 0xffff]),
        (1, "____^^^^^", [4, 3, 2, 1, 0, 0xffff]),
        (2, "^^^_^^^_^", [4, 3, 2, 1, 4, 3]),
        (3, "^^__^^__^", [4, 2, 4, 2, 4, 2]),
        (4, "^^^^_^^^^", [4, 3, 2, 1, 0, 0xffff]),
        (5, "^^^^_^^^^", [4, 3, 2, 1, 0, 0xffff]),
    ];
    for (mode, waveform, counts) in modes {
        let machine = Machine::new();
        program(&machine, 2, mode, 4);
        go_to(&machine, 100);
        machine.outb(0x61, 1);
        let (seen_waveform, seen_counts): (String, Vec<_>) = (100..109)
            .map(|cycle| {
                go_to(&machine, cycle);
                (if machine.inb(0x61) & 0x20 != 0 { '^' } else { '_' }, count(&machine, 2))
            })
            .unzip();
        assert_eq!((&*seen_waveform, &seen_counts[..6]), (waveform, &counts[..]), "mode {mode}");
    }
}

#[test]
fn a_one_shot_interrupts_once_and_then_needs_no_timer() {
    for (mode, rise) in [(0, 1000), (4, 1001)] {
        let machine = Machine::new();
        program(&machine, 0, mode, 1000);
        assert_eq!(machine.pass(SECOND), 1);
        assert_eq!(machine.rises(2), [time_of(rise)]);
    }
}

#[test]
fn a_new_period_begins_when_the_old_one_ends() {
    let machine = Machine::new();
    program(&machine, 0, 2, 1000);
    go_to(&machine, 1500);
    write_count(&machine, 0, 200);
    go_to(&machine, 2400);
    assert_eq!(machine.rises(2), [1000, 2000, 2200, 2400].map(time_of));
}

#[test]
fn the_shortest_period_causes_no_storm_and_a_control_word_or_reset_stops_it() {
    let machine = Machine::new();
    for stop in [
        |machine: &Machine| machine.outb(0x43, 0x30),
        |machine: &Machine| machine.bus.reset(machine),
    ] {
        program(&machine, 0, 2, 1);
        assert!(
            (MAX_WAKES_PER_SECOND / 20..=MAX_WAKES_PER_SECOND / 10 + 1)
                .contains(&machine.pass(SECOND / 10))
        );
        stop(&machine);
        let rises = machine.rises(2);
        machine.pass(SECOND);
        assert_eq!(machine.rises(2), rises);
    }
}

#[test]
fn a_latched_count_and_status_stay_until_they_are_read() {
    let machine = Machine::new();
    program(&machine, 0, 2, 0);
    go_to(&machine, 16);
    machine.outb(0x43, 0x00);
    go_to(&machine, 32);
    machine.outb(0x43, 0xc2);
    assert_eq!((machine.inb(0x40), count(&machine, 0), count(&machine, 0)), (0xb4, 0xfff0, 0xffe0));
    machine.outb(0x43, 0x30);
    machine.outb(0x43, 0xe2);
    assert_eq!(machine.inb(0x40), 0x70);
}

#[test]
fn a_counter_works_in_bcd_and_by_single_bytes() {
    let machine = Machine::new();
    machine.outb(0x43, 0x11);
    machine.outb(0x40, 0x20);
    machine.outb(0x43, 0x60);
    machine.outb(0x41, 0x20);
    go_to(&machine, 1);
    assert_eq!((machine.inb(0x40), machine.inb(0x41)), (0x19, 0x1f));
}

#[test]
fn a_low_gate_pauses_the_count() {
    let machine = Machine::new();
    program(&machine, 2, 0, 1000);
    for (cycle, gate) in [(0, 1), (100, 0), (500, 1), (550, 0)] {
        go_to(&machine, cycle);
        machine.outb(0x61, gate);
    }
    assert_eq!(count(&machine, 2), 850);
}

#[test]
fn the_refresh_bit_toggles() {
    let machine = Machine::new();
    let before = machine.inb(0x61);
    go_to(&machine, 18);
    assert_eq!(machine.inb(0x61) ^ before, 0x10);
}
