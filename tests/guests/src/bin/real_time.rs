//! A control loop on the TSC-deadline timer, which reports how late it woke.
//!
//! Alone, it just runs. As the first peer of some shared memory it also takes a self-IPI, a doorbell
//! and an interrupt from a real COM2 every so often, and says nothing for the whole of that time.
//! The second peer is then its neighbour, which exits as fast as it can, crashes, and speaks for it.
//!
//! With `neighbour=service` its peer is `busy_service` instead, and it runs the plain loop beside that.

#![no_std]
#![no_main]

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use core::time::Duration;

use bulkhead_guests::console::COM1;
use bulkhead_guests::cpu::{self, cpuid, outb, rdtsc, wrmsr};
use bulkhead_guests::pci::SharedMemory;
use bulkhead_guests::{
    apic, boot, check, check_eq, guest, interrupts, ioapic, power, println, time,
};

guest!(main);

const PERIODS: u32 = 10_000;
const PERIOD: Duration = Duration::from_micros(10);
const PERIODS_BETWEEN_EXTRAS: u32 = 100;

const TIMER: u8 = 0xe0;
const SELF_IPI: u8 = 0x50;
const DEVICE: u8 = 0x51;
const DOORBELL: u8 = 0x52;
const STRAY_IPI: u8 = 0x53;

const COM2_INTERRUPT_ENABLE: u16 = 0x2f9;
const COM2_MODEM_CONTROL: u16 = 0x2fc;

/// The words of the region.
const STAGE: u64 = 0;
const PERIODS_DONE: u64 = 1;

/// The stages, which the two peers take turns to reach.
const NEIGHBOUR_IS_UP: u32 = 1;
const READY: u32 = 2;
const RUNNING: u32 = 3;
const DONE: u32 = 4;
const MAY_SPEAK: u32 = 5;

static WOKE_AT: AtomicU64 = AtomicU64::new(0);

fn main() {
    match SharedMemory::find() {
        None => {
            prepare();
            report(control_loop(|_| {}));
        }
        Some(region) if boot::argument("neighbour") == Some("service") => beside_service(&region),
        Some(region) if region.id() == 0 => control(&region),
        Some(region) => disturb(&region),
    }
}

fn prepare() {
    apic::enable_x2apic();
    interrupts::set_handler(TIMER, |_| {
        WOKE_AT.store(rdtsc(), SeqCst);
        apic::end_of_interrupt();
    });
    apic::write(apic::LVT_TIMER, apic::TIMER_DEADLINE | u32::from(TIMER));
    // The first call asks CPUID.
    time::ticks_per_second();
}

/// Gives the worst and the mean lateness, in ticks.
fn control_loop(work: impl Fn(u32)) -> (u64, u64) {
    let (period, mut deadline) = (time::ticks(PERIOD), rdtsc());
    let (mut worst, mut total) = (0, 0);
    for done in 1..=PERIODS {
        deadline += period;
        wrmsr(apic::TSC_DEADLINE_MSR, deadline);
        while interrupts::count(TIMER) < done {
            cpu::wait_for_interrupt();
        }
        let lateness = WOKE_AT.load(SeqCst).checked_sub(deadline);
        let lateness = lateness.expect("no timer is early");
        (worst, total) = (worst.max(lateness), total + lateness);
        work(done);
    }
    (worst, total / u64::from(PERIODS))
}

fn report((worst, mean): (u64, u64)) {
    const ARMINGS: u64 = 1000;
    let (start, far) = (rdtsc(), rdtsc() + time::ticks(Duration::from_secs(60)));
    (0..ARMINGS).for_each(|step| wrmsr(apic::TSC_DEADLINE_MSR, far + step));
    let arming = (rdtsc() - start) / ARMINGS;
    check_eq!(interrupts::count(TIMER), PERIODS);
    println!("ticks to arm the timer: {arming}");
    println!("worst wake-up latency in ticks: {worst}");
    println!("mean wake-up latency in ticks: {mean}");
}

fn beside_service(region: &SharedMemory) {
    let rounds = || region.word(0).load(SeqCst);
    prepare();
    while rounds() == 0 {}
    let before = rounds();
    let lateness = control_loop(|_| {});
    println!("rounds of the Service VM: {}", rounds() - before);
    report(lateness);
}

fn wait_for(region: &SharedMemory, stage: u32) {
    while region.word(STAGE).load(SeqCst) < stage {}
}

fn control(region: &SharedMemory) {
    prepare();
    region.function.route_msix(0, DOORBELL);
    ioapic::route(3, DEVICE, 0);
    outb(COM2_MODEM_CONTROL, 0x08);
    wait_for(region, NEIGHBOUR_IS_UP);
    for command in [STRAY_IPI.into(), apic::NMI, apic::INIT] {
        apic::send_ipi(0, command);
        apic::send_ipi(0, command | apic::TO_OTHERS);
    }

    cpu::enable_interrupts();
    region.word(STAGE).store(READY, SeqCst);
    wait_for(region, RUNNING);
    cpu::disable_interrupts();
    // Routing a source anew gives one spare interrupt.
    let spare = interrupts::count(DEVICE);
    let lateness = control_loop(|done| {
        region.word(PERIODS_DONE).store(done, SeqCst);
        if done % PERIODS_BETWEEN_EXTRAS == 1 {
            apic::write(apic::SELF_IPI, SELF_IPI.into());
            // An idle UART interrupts as soon as it is asked about its empty transmitter.
            outb(COM2_INTERRUPT_ENABLE, 0x00);
            outb(COM2_INTERRUPT_ENABLE, 0x02);
        }
    });
    region.word(STAGE).store(DONE, SeqCst);
    wait_for(region, MAY_SPEAK);

    let extras = PERIODS / PERIODS_BETWEEN_EXTRAS;
    check_eq!([SELF_IPI, DEVICE].map(interrupts::count), [extras, extras + spare]);
    check!(interrupts::count(DOORBELL) > 0);
    report(lateness);
}

fn disturb(region: &SharedMemory) {
    let periods_done = || region.word(PERIODS_DONE).load(SeqCst);
    let pause = |message| {
        println!("{message}");
        COM1.receive();
    };
    apic::enable();
    cpu::enable_interrupts();
    if periods_done() > 0 {
        wait_for(region, DONE);
        pause("the loop is done");
        region.word(STAGE).store(MAY_SPEAK, SeqCst);
        return;
    }
    region.word(STAGE).store(NEIGHBOUR_IS_UP, SeqCst);
    wait_for(region, READY);
    pause("the loop is ready");
    let strays = [STRAY_IPI, interrupts::NMI].map(interrupts::count);
    println!("IPIs from the other VM: {}", strays[0] + strays[1]);
    region.word(STAGE).store(RUNNING, SeqCst);
    while periods_done() < PERIODS / 2 {
        for _ in 0..100 {
            cpuid(0, 0);
        }
        region.ring(0, 0);
    }
    power::triple_fault();
}
