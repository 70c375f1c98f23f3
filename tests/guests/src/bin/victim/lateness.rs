//! The worst lateness of the RTC's and the PIT's periodic interrupts, and of a real COM2's.
//!
//! A timer's due times are counted from just before the write that starts it, and the three handlers
//! may wait for each other. Both make a figure larger than the truth, and never smaller.

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use core::time::Duration;

use bulkhead_guests::attack::Arena;
use bulkhead_guests::cpu::{self, outb, rdtsc};
use bulkhead_guests::{apic, clocks, cmos, interrupts, ioapic, time};

use crate::phase::Phase;

/// Covers two of the hypervisor's polls of the console.
const SHORTEST_PHASE: Duration = Duration::from_millis(20);
/// The two timers then drift through each other. The PIT never interrupts twice within 100 µs, so
/// with a much shorter period one late tick would make the next ones late too.
const PIT_COUNT: u16 = 199;

const COM2_PIN: u8 = 3;
const COM2_INTERRUPT_ENABLE: u16 = 0x2f9;
const COM2_MODEM_CONTROL: u16 = 0x2fc;
const TRANSMITTER_EMPTY: u8 = 1 << 1;
const OUT2: u8 = 1 << 3;

const RTC_VECTOR: u8 = 0x60;
const PIT_VECTOR: u8 = 0x61;
const LINE_VECTOR: u8 = 0x62;
const NEVER: u64 = u64::MAX;

static RTC: Timer = Timer::new(clocks::RTC_HERTZ, clocks::RTC_SHORTEST_PERIOD);
static PIT: Timer = Timer::new(clocks::PIT_HERTZ, PIT_COUNT as u64);
static LINE: Source = Source::new();

struct Source {
    /// When the oldest interrupt that has not come was due.
    due: AtomicU64,
    worst: AtomicU64,
    arrivals: AtomicU64,
}

impl Source {
    const fn new() -> Self {
        Self { due: AtomicU64::new(NEVER), worst: AtomicU64::new(0), arrivals: AtomicU64::new(0) }
    }

    /// Says whether an interrupt was due. Routing a line gives a spare one, and so may a late timer.
    fn arrive(&self, now: u64) -> bool {
        let Some(lateness) = now.checked_sub(self.due.load(SeqCst)) else { return false };
        self.worst.fetch_max(lateness, SeqCst);
        self.arrivals.fetch_add(1, SeqCst);
        self.due.store(NEVER, SeqCst);
        true
    }

    /// Gives the worst lateness, that of an interrupt which has yet to come included, and starts afresh.
    fn finish(&self, now: u64) -> u64 {
        assert!(self.arrivals.swap(0, SeqCst) > 0, "a source never interrupted");
        let overdue = now.saturating_sub(self.due.swap(NEVER, SeqCst));
        self.worst.swap(0, SeqCst).max(overdue)
    }
}

/// Interrupts after every `period` cycles of a clock.
struct Timer {
    hertz: u64,
    period: u64,
    origin: AtomicU64,
    source: Source,
}

impl Timer {
    const fn new(hertz: u64, period: u64) -> Self {
        Self { hertz, period, origin: AtomicU64::new(0), source: Source::new() }
    }

    /// `start` must start the device with its first access.
    fn start(&self, start: impl FnOnce()) {
        let origin = rdtsc();
        start();
        self.origin.store(origin, SeqCst);
        self.expect_after(origin);
    }

    fn expect_after(&self, now: u64) {
        let origin = self.origin.load(SeqCst);
        let scaled_period = self.period * time::ticks_per_second();
        let periods = (now - origin) * self.hertz / scaled_period + 1;
        self.source.due.store(origin + periods * scaled_period / self.hertz, SeqCst);
    }

    /// Ticks that have merged count from the first of them.
    fn arrive(&self) {
        let now = rdtsc();
        if self.source.arrive(now) {
            self.expect_after(now);
        }
    }
}

pub fn measure(arena: &Arena, phases: impl Iterator<Item = &'static str>) {
    connect();
    for name in phases {
        let phase = Phase::new(arena, name);
        phase.prepare(arena);
        let earliest_end = rdtsc() + time::ticks(SHORTEST_PHASE);
        clocks::prepare_rtc();
        clocks::prepare_pit(PIT_COUNT);
        RTC.start(clocks::start_rtc);
        PIT.start(|| clocks::start_pit(PIT_COUNT));
        phase.begin();
        while rdtsc() < earliest_end || !phase.wind_down() {
            cpu::wait_for_interrupt();
            raise_line();
        }
        let now = rdtsc();
        let [rtc, pit, line] = [&RTC.source, &PIT.source, &LINE].map(|source| source.finish(now));
        clocks::stop();
        phase.report(format_args!("rtc={rtc} pit={pit} line={line}"));
    }
}

fn connect() {
    interrupts::set_handler(RTC_VECTOR, |_| {
        RTC.arrive();
        cmos::read(cmos::C);
        apic::end_of_interrupt();
    });
    interrupts::set_handler(PIT_VECTOR, |_| {
        PIT.arrive();
        apic::end_of_interrupt();
    });
    interrupts::set_handler(LINE_VECTOR, |_| {
        LINE.arrive(rdtsc());
        apic::end_of_interrupt();
    });
    ioapic::route(clocks::RTC_PIN, RTC_VECTOR, 0);
    ioapic::route(clocks::PIT_PIN, PIT_VECTOR, 0);
    ioapic::route(COM2_PIN, LINE_VECTOR, 0);
    outb(COM2_MODEM_CONTROL, OUT2);
}

/// An idle UART interrupts as soon as it is asked about its empty transmitter.
fn raise_line() {
    if LINE.due.load(SeqCst) == NEVER {
        outb(COM2_INTERRUPT_ENABLE, 0);
        LINE.due.store(rdtsc(), SeqCst);
        outb(COM2_INTERRUPT_ENABLE, TRANSMITTER_EMPTY);
        // Taken here, it does not end the next sleep, which would raise the line again at once.
        cpu::enable_interrupts();
        cpu::disable_interrupts();
    }
}
