//! What one CPU does to another.

use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use bulkhead_guests::cpu::{cpuid, wait_for_interrupt};
use bulkhead_guests::{apic, check, check_eq, interrupts, smp, time};

const OTHER_CPU: u32 = 1;
const VECTOR: u8 = 0xb0;

static USE_X2APIC: AtomicBool = AtomicBool::new(false);
static LISTENING: AtomicBool = AtomicBool::new(false);
/// One bit for each CPU that has taken an interrupt.
static REACHED: AtomicU32 = AtomicU32::new(0);

/// Gives the CPU the logical ID that an x2APIC has by itself.
fn set_logical_id() {
    if !apic::is_x2apic() {
        apic::write(apic::LDR, 1 << (24 + apic::id()));
    }
}

fn listen() {
    if USE_X2APIC.load(SeqCst) {
        apic::enable_x2apic();
    }
    check_eq!((apic::id(), cpuid(1, 0).ebx >> 24), (OTHER_CPU, OTHER_CPU));
    check_eq!(apic::read(apic::TPR), 0);
    // For the next INIT to clear.
    apic::write(apic::TPR, 0x10);
    set_logical_id();
    LISTENING.store(true, SeqCst);
    loop {
        wait_for_interrupt();
    }
}

pub fn init_and_sipi_start_the_other_cpu() {
    USE_X2APIC.store(apic::is_x2apic(), SeqCst);
    for _ in 0..2 {
        smp::start(OTHER_CPU, listen);
        check!(time::eventually(|| LISTENING.swap(false, SeqCst)));
    }
}

pub fn ipis_reach_the_cpus_that_they_name() {
    set_logical_id();
    interrupts::set_handler(VECTOR, |_| {
        REACHED.fetch_or(1 << apic::id(), SeqCst);
        apic::end_of_interrupt();
    });
    let broadcast = if apic::is_x2apic() { u32::MAX } else { 0xff };
    let cases = [
        (7, 0, 0b00u32),
        (OTHER_CPU, 0, 0b10),
        (broadcast, 0, 0b11),
        (0b01, apic::LOGICAL, 0b01),
        (0b10, apic::LOGICAL, 0b10),
        (0b11, apic::LOGICAL, 0b11),
        (0, apic::TO_OTHERS, 0b10),
        (0, apic::TO_ALL, 0b11),
    ];
    for (destination, mode, cpus) in cases {
        let total = interrupts::count(VECTOR) + cpus.count_ones();
        apic::send_ipi(destination, mode | u32::from(VECTOR));
        interrupts::expect(VECTOR, total);
        check_eq!((destination, mode, REACHED.swap(0, SeqCst)), (destination, mode, cpus));
    }
}

pub fn an_nmi_wakes_a_cpu_that_halted_with_interrupts_off() {
    smp::start(OTHER_CPU, || ());
    interrupts::set_handler(interrupts::NMI, |_| _ = REACHED.fetch_or(1 << apic::id(), SeqCst));
    for _ in 0..2 {
        let total = interrupts::count(interrupts::NMI) + 1;
        apic::send_ipi(OTHER_CPU, apic::NMI);
        interrupts::expect(interrupts::NMI, total);
        check_eq!(REACHED.swap(0, SeqCst), 1 << OTHER_CPU);
    }
    interrupts::clear_handler(interrupts::NMI);
}
