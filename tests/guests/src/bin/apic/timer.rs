//! The timer's three modes.

use core::time::Duration;

use bulkhead_guests::apic::{
    self, CURRENT_COUNT, DIVIDE, INITIAL_COUNT, LVT_TIMER, TSC_DEADLINE_MSR,
};
use bulkhead_guests::cpu::{cpuid, rdmsr, rdtsc, wait_for_interrupt, wrmsr};
use bulkhead_guests::{check, check_eq, interrupts, time};

const PERIOD: Duration = Duration::from_millis(2);

/// The timer counts at the rate of the crystal that CPUID names.
fn ticks_per_count() -> u64 {
    let ratio = cpuid(0x15, 0);
    (ratio.ebx / ratio.eax).into()
}

/// Returns when the timer started.
fn start(entry: u32) -> u64 {
    apic::write(DIVIDE, apic::DIVIDE_BY_1);
    apic::write(LVT_TIMER, entry);
    let start = rdtsc();
    apic::write(INITIAL_COUNT, (time::ticks(PERIOD) / ticks_per_count()) as u32);
    start
}

pub fn the_count_falls_at_the_divided_rate() {
    const DIVIDE_BY_128: u32 = 0xa;
    apic::write(LVT_TIMER, apic::MASKED);
    apic::write(DIVIDE, DIVIDE_BY_128);
    apic::write(INITIAL_COUNT, u32::MAX);
    time::check_rate(time::ticks_per_second() / ticks_per_count() / 128, u32::MAX, || {
        !apic::read(CURRENT_COUNT)
    });
    apic::write(INITIAL_COUNT, 0);
    check_eq!(apic::read(CURRENT_COUNT), 0);
}

pub fn a_one_shot_fires_once_and_not_early() {
    const VECTOR: u8 = 0xa0;
    let start = start(VECTOR.into());
    interrupts::expect(VECTOR, 1);
    check!(rdtsc() - start >= time::ticks(PERIOD));
    time::delay(2 * PERIOD);
    interrupts::expect(VECTOR, 1);
    check_eq!(apic::read(CURRENT_COUNT), 0);
}

pub fn a_periodic_timer_wakes_a_halted_cpu_again_and_again() {
    const VECTOR: u8 = 0xa1;
    let start = start(apic::TIMER_PERIODIC | u32::from(VECTOR));
    while interrupts::count(VECTOR) < 5 {
        wait_for_interrupt();
    }
    check!(rdtsc() - start >= 5 * time::ticks(PERIOD));
    apic::write(INITIAL_COUNT, 0);
    // One more may have become due meanwhile.
    let late = apic::has_vector(apic::IRR, VECTOR);
    interrupts::expect(VECTOR, interrupts::count(VECTOR) + u32::from(late));
}

pub fn a_deadline_fires_once_and_not_early() {
    const VECTOR: u8 = 0xa2;
    apic::write(LVT_TIMER, apic::TIMER_DEADLINE | u32::from(VECTOR));
    let never = rdtsc() + (1 << 50);
    wrmsr(TSC_DEADLINE_MSR, never);
    check_eq!(rdmsr(TSC_DEADLINE_MSR), never);
    for (count, deadline) in [(1, rdtsc() + time::ticks(PERIOD)), (2, 1)] {
        wrmsr(TSC_DEADLINE_MSR, deadline);
        interrupts::expect(VECTOR, count);
        check!(rdtsc() >= deadline);
        check_eq!(rdmsr(TSC_DEADLINE_MSR), 0);
    }
}
