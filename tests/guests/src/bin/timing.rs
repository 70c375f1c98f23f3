//! Measures, for the self-test, what exits cost and how late a timer wakes a halted CPU.
//!
//! It prints `figure NAME: CYCLES` in cycles of the TSC. No figure can fail it, since it cannot know
//! what is slow for this machine. With `apic=real` it measures only the wake-up.

#![no_std]
#![no_main]

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use core::time::Duration;

use bulkhead_guests::cpu::{self, cpuid, inb, outb, peek, rdmsr, rdtsc, wrmsr};
use bulkhead_guests::{apic, boot, check, check_eq, guest, interrupts, ioapic, println, run, time};

const ROUNDS: u32 = 200;
/// The quickest counts. An SMI may land in another.
const BATCHES: u32 = 5;
const SLEEPS: u32 = 2000;
const SLEEP: Duration = Duration::from_micros(250);
const SELF_IPI: u8 = 0x40;
const TIMER: u8 = 0xe0;

static WOKE_AT: AtomicU64 = AtomicU64::new(0);

guest!(main);

fn main() {
    apic::enable_x2apic();
    if !has_real_apic() {
        run![each_exit_gives_the_same_answer_every_time];
    }
    run![every_timer_wakes_the_cpu_once];
}

fn has_real_apic() -> bool {
    boot::argument("apic") == Some("real")
}

/// Sending the last line is no part of the next measurement.
fn let_the_console_drain() {
    time::delay(Duration::from_millis(15));
}

/// `operation` says whether it has had the right result.
fn measure(name: &str, mut operation: impl FnMut() -> bool) {
    let_the_console_drain();
    let (mut least, mut wrong) = (u64::MAX, 0);
    for _ in 0..BATCHES {
        let start = rdtsc();
        wrong += (0..ROUNDS).filter(|_| !operation()).count();
        least = least.min(rdtsc() - start);
    }
    check!(wrong == 0, "{name} went wrong {wrong} times");
    println!("figure {name}: {}", least / u64::from(ROUNDS));
}

fn each_exit_gives_the_same_answer_every_time() {
    const UART_SCRATCH: u16 = 0x3ff;
    const IOAPIC_VERSION: u8 = 1;
    let vendor = cpuid(0, 0).ebx;
    measure("CPUID", || cpuid(0, 0).ebx == vendor);
    let base = rdmsr(apic::BASE_MSR);
    measure("RDMSR", || rdmsr(apic::BASE_MSR) == base);
    outb(UART_SCRATCH, 0x5a);
    measure("port", || inb(UART_SCRATCH) == 0x5a);
    let version = ioapic::read(IOAPIC_VERSION);
    measure("MMIO", || peek::<u32>(ioapic::DATA) == version);

    cpu::enable_interrupts();
    let mut sent = 0;
    measure("self-IPI", || {
        wrmsr(apic::msr(apic::SELF_IPI), SELF_IPI.into());
        sent += 1;
        while interrupts::count(SELF_IPI) < sent {}
        interrupts::count(SELF_IPI) == sent
    });
    cpu::disable_interrupts();
}

enum Timer {
    Deadline,
    /// A real APIC may have no deadline mode, and nothing says how fast it counts.
    Countdown {
        counts: u64,
        ticks: u64,
    },
}

impl Timer {
    fn set_up() -> Self {
        const HAS_TSC_DEADLINE: u32 = 1 << 24;
        if cpuid(1, 0).ecx & HAS_TSC_DEADLINE != 0 {
            apic::write(apic::LVT_TIMER, apic::TIMER_DEADLINE | u32::from(TIMER));
            // Else the first write of a deadline could overtake that of the mode (SDM 12.5.4.1).
            cpuid(0, 0);
            return Self::Deadline;
        }
        apic::write(apic::LVT_TIMER, apic::MASKED);
        apic::write(apic::DIVIDE, apic::DIVIDE_BY_1);
        let start = rdtsc();
        apic::write(apic::INITIAL_COUNT, u32::MAX);
        time::delay(Duration::from_millis(50));
        let (counts, ticks) = (!apic::read(apic::CURRENT_COUNT), rdtsc() - start);
        apic::write(apic::INITIAL_COUNT, 0);
        apic::write(apic::LVT_TIMER, TIMER.into());
        Self::Countdown { counts: counts.into(), ticks }
    }

    /// Gives the time at which it is due.
    fn arm(&self, delay: u64) -> u64 {
        let due = rdtsc() + delay;
        match *self {
            Self::Deadline => wrmsr(apic::TSC_DEADLINE_MSR, due),
            Self::Countdown { counts, ticks } => {
                apic::write(apic::INITIAL_COUNT, (delay * counts).div_ceil(ticks) as u32);
            }
        }
        due
    }
}

fn every_timer_wakes_the_cpu_once() {
    interrupts::set_handler(TIMER, |_| {
        WOKE_AT.store(rdtsc(), SeqCst);
        apic::end_of_interrupt();
    });
    let (timer, delay) = (Timer::set_up(), time::ticks(SLEEP));
    let_the_console_drain();
    let (mut worst, mut early) = (0, 0);
    for done in 1..=SLEEPS {
        let due = timer.arm(delay);
        while interrupts::count(TIMER) < done {
            cpu::wait_for_interrupt();
        }
        match WOKE_AT.load(SeqCst).checked_sub(due) {
            Some(lateness) => worst = worst.max(lateness),
            None => early += 1,
        }
    }
    check_eq!(interrupts::count(TIMER), SLEEPS);
    // A countdown's due time is only as good as the measurement of its rate.
    check!(early == 0 || !matches!(timer, Timer::Deadline), "{early} deadlines came early");
    println!("figure {}: {worst}", if has_real_apic() { "RT wake-up" } else { "wake-up" });
}
