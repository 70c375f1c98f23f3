//! The PICs and the IOAPIC, with their lines raised through the test device.

use bulkhead_guests::cpu::{inb, outb};
use bulkhead_guests::{apic, check, check_eq, interrupts, ioapic};

fn set_line(line: u8, asserted: bool) {
    outb(0x2000 + u16::from(line), asserted.into());
}

fn pulse(line: u8) {
    set_line(line, true);
    set_line(line, false);
}

pub fn the_pics_interrupt_in_order_of_priority() {
    const MASTER: u16 = 0x20;
    const SLAVE: u16 = 0xa0;
    const INITIALIZE: u8 = 0x11;
    const READ_IN_SERVICE: u8 = 0x0b;
    const EOI: u8 = 0x20;
    const VECTORS: u8 = 0x20;
    for (port, words) in [(MASTER, [VECTORS, 4, 1]), (SLAVE, [VECTORS + 8, 2, 1])] {
        outb(port, INITIALIZE);
        words.into_iter().for_each(|word| outb(port + 1, word));
        outb(port, READ_IN_SERVICE);
    }
    apic::write(apic::LVT_LINT0, apic::EXTINT);
    for irq in [5, 11] {
        interrupts::set_handler(VECTORS + irq, |_| ());
        pulse(irq);
    }
    interrupts::expect(VECTORS + 11, 1);
    check_eq!((interrupts::count(VECTORS + 5), inb(MASTER), inb(SLAVE)), (0, 1 << 2, 1 << 3));
    outb(SLAVE, EOI);
    outb(MASTER, EOI);
    interrupts::expect(VECTORS + 5, 1);
    outb(MASTER, EOI);
    outb(MASTER + 1, u8::MAX);
    outb(SLAVE + 1, u8::MAX);
}

pub fn an_edge_triggered_pin_interrupts_once_for_each_rise() {
    const PIN: u8 = 47;
    const VECTOR: u8 = 0x50;
    check_eq!(ioapic::read(1) >> 16, u32::from(PIN));
    ioapic::route(PIN, VECTOR, ioapic::MASKED);
    pulse(PIN);
    ioapic::route(PIN, VECTOR, 0);
    interrupts::expect(VECTOR, 0);
    for count in 1..=2 {
        pulse(PIN);
        interrupts::expect(VECTOR, count);
    }
}

pub fn a_level_triggered_pin_interrupts_until_it_falls() {
    const PIN: u8 = 20;
    const VECTOR: u8 = 0x51;
    interrupts::set_handler(VECTOR, |_| {
        set_line(PIN, interrupts::count(VECTOR) < 2);
        apic::end_of_interrupt();
    });
    set_line(PIN, true);
    ioapic::route(PIN, VECTOR, ioapic::LEVEL);
    let awaits_eoi = || ioapic::read(ioapic::entry(PIN)) & ioapic::REMOTE_IRR != 0;
    check!(awaits_eoi());
    check!(apic::has_vector(apic::TMR, VECTOR));
    interrupts::expect(VECTOR, 3);
    check!(!awaits_eoi());
}
