//! The PIT, the ACPI timer and the RTC.

use core::time::Duration;

use bulkhead_guests::cpu::{inb, inl, outb, rdtsc, wait_for_interrupt};
use bulkhead_guests::{boot, check, check_eq, cmos, interrupts, ioapic, time};

const PIT_HERTZ: u32 = 1_193_182;
const PIT_CONTROL: u16 = 0x43;
const RTC_PIN: u8 = 8;

fn start_pit(counter: u8, mode: u8, count: u16) {
    const BOTH_BYTES: u8 = 0x30;
    outb(PIT_CONTROL, counter << 6 | BOTH_BYTES | mode << 1);
    count.to_le_bytes().into_iter().for_each(|byte| outb(0x40 + u16::from(counter), byte));
}

pub fn the_pit_and_the_acpi_timer_keep_time_with_the_tsc() {
    const ACPI_TIMER: u16 = 0x408;
    time::check_rate(3_579_545, u32::MAX, || inl(ACPI_TIMER));

    const SPEAKER: u16 = 0x61;
    const GATE: u8 = 1 << 0;
    const OUTPUT: u8 = 1 << 5;
    const LATCH_COUNTER_2: u8 = 0x80;
    outb(SPEAKER, GATE);
    start_pit(2, 0, 1000);
    check!(time::eventually(|| inb(SPEAKER) & OUTPUT != 0));
    time::check_rate(PIT_HERTZ.into(), u16::MAX.into(), || {
        outb(PIT_CONTROL, LATCH_COUNTER_2);
        (!u16::from_le_bytes([inb(0x42), inb(0x42)])).into()
    });
}

pub fn the_pit_wakes_a_halted_cpu() {
    const PIN: u8 = 2;
    const VECTOR: u8 = 0x60;
    ioapic::route(PIN, VECTOR, 0);
    let start = rdtsc();
    start_pit(0, 2, (PIT_HERTZ / 1000) as u16);
    while interrupts::count(VECTOR) < 10 {
        wait_for_interrupt();
    }
    check!(time::since(start) > Duration::from_micros(9900));
    start_pit(0, 0, 1);
    ioapic::mask(PIN);
}

pub fn the_rtc_shows_the_hosts_date() {
    cmos::write(cmos::B, cmos::SET | cmos::BINARY | cmos::HOURS_24);
    let date = cmos::DATE.iter().fold(0, |date, &index| date * 100 + u64::from(cmos::read(index)));
    // Two dates, for a test that runs at midnight.
    check!(
        [boot::number("today"), boot::number("tomorrow")].contains(&Some(date)),
        "the date is {date}"
    );
    cmos::write(cmos::B, cmos::HOURS_24);
}

pub fn the_rtc_interrupts_periodically() {
    const VECTOR: u8 = 0x61;
    ioapic::route(RTC_PIN, VECTOR, 0);
    cmos::read(cmos::C);
    let start = rdtsc();
    cmos::write(cmos::B, cmos::PERIODIC | cmos::HOURS_24);
    for count in 1..=10 {
        interrupts::expect(VECTOR, count);
        check_eq!(cmos::read(cmos::C) & (cmos::IRQ | cmos::PERIODIC), cmos::IRQ | cmos::PERIODIC);
    }
    check!(time::since(start) > Duration::from_secs(9) / 1025);
    cmos::write(cmos::B, cmos::HOURS_24);
}

pub fn the_rtc_updates_into_a_leap_day_and_rings_its_alarm() {
    const VECTOR: u8 = 0x62;
    const DIVIDER_IN_RESET: u8 = 0x70;
    const DIVIDER_RUNNING: u8 = 0x20;
    const DONT_CARE: u8 = 0xc0;
    cmos::write(cmos::A, DIVIDER_IN_RESET);
    let registers = cmos::DATE.into_iter().chain(cmos::TIME).chain(cmos::ALARM_TIME);
    let values = [0x20, 0x48, 0x02, 0x28, 0x23, 0x59, 0x59, 0, DONT_CARE, 0];
    registers.zip(values).for_each(|(index, value)| cmos::write(index, value));
    cmos::read(cmos::C);
    ioapic::route(RTC_PIN, VECTOR, 0);
    cmos::write(cmos::B, cmos::ALARM | cmos::HOURS_24);
    let start = rdtsc();
    cmos::write(cmos::A, DIVIDER_RUNNING);
    while interrupts::count(VECTOR) == 0 {
        wait_for_interrupt();
    }
    check!(time::since(start) > Duration::from_millis(499));
    check_eq!(cmos::read(cmos::C), cmos::IRQ | cmos::ALARM | cmos::UPDATE);
    check_eq!(cmos::DATE.map(cmos::read), [0x20, 0x48, 0x02, 0x29]);
}
