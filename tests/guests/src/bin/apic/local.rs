//! Interrupts that a CPU sends to itself.

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bulkhead_guests::cpu::{read_cr8, write_cr8};
use bulkhead_guests::{apic, check, check_eq, interrupts, time};

fn send_self(vector: u8) {
    if apic::is_x2apic() {
        apic::write(apic::SELF_IPI, vector.into());
    } else {
        apic::send_ipi(0, apic::TO_SELF | u32::from(vector));
    }
}

pub fn the_higher_vector_comes_first_and_the_task_priority_holds_back() {
    /// One byte for each arrival.
    static ORDER: AtomicU64 = AtomicU64::new(0);
    ORDER.store(0, SeqCst);
    apic::write(apic::TPR, 0x40);
    check_eq!((read_cr8(), apic::read(apic::PPR)), (4, 0x40));
    for vector in [0x4f, 0x50, 0x90] {
        interrupts::set_handler(vector, |frame| {
            ORDER.store(ORDER.load(SeqCst) << 8 | frame.vector, SeqCst);
            apic::end_of_interrupt();
        });
        send_self(vector);
    }
    interrupts::expect(0x50, 1);
    check_eq!(ORDER.load(SeqCst), 0x90_50);
    check!(apic::has_vector(apic::IRR, 0x4f));
    write_cr8(0);
    interrupts::expect(0x4f, 1);
    check_eq!(apic::read(apic::TPR), 0);
}

pub fn a_vector_stays_in_service_until_its_eoi() {
    const VECTOR: u8 = 0x65;
    interrupts::set_handler(VECTOR, |_| ());
    send_self(VECTOR);
    interrupts::expect(VECTOR, 1);
    check!(apic::has_vector(apic::ISR, VECTOR));
    check_eq!(apic::read(apic::PPR), 0x60);
    send_self(VECTOR);
    interrupts::expect(VECTOR, 1);
    apic::end_of_interrupt();
    interrupts::expect(VECTOR, 2);
    apic::end_of_interrupt();
    check!(!apic::has_vector(apic::ISR, VECTOR));
}

pub fn an_nmi_comes_with_interrupts_off() {
    for count in 1..=2 {
        apic::send_ipi(apic::id(), apic::NMI);
        check!(time::eventually(|| interrupts::count(interrupts::NMI) == count));
    }
}

pub fn of_the_nmis_that_come_during_a_handler_one_is_kept() {
    let before = interrupts::count(interrupts::NMI);
    interrupts::set_handler(interrupts::NMI, |_| {
        interrupts::clear_handler(interrupts::NMI);
        (0..3).for_each(|_| apic::send_ipi(apic::id(), apic::NMI));
    });
    apic::send_ipi(apic::id(), apic::NMI);
    check!(time::eventually(|| interrupts::count(interrupts::NMI) >= before + 2));
    interrupts::expect(interrupts::NMI, before + 2);
}

pub fn an_illegal_vector_is_an_error() {
    const SENT_ILLEGAL_VECTOR: u32 = 1 << 5;
    apic::send_ipi(apic::id(), 5);
    for expected in [SENT_ILLEGAL_VECTOR, 0] {
        apic::write(apic::ESR, 0);
        check_eq!(apic::read(apic::ESR) & SENT_ILLEGAL_VECTOR, expected);
    }
}
