//! Takes an interrupt of the PICs while one of the local APIC waits, and stays long in its handler.

#![no_std]
#![no_main]

use core::time::Duration;

use bulkhead_guests::cpu::outb;
use bulkhead_guests::{apic, check_eq, guest, interrupts, time};

guest!(main);

const ROUNDS: u32 = 5;
const PIC: u16 = 0x20;
const INITIALIZE: u8 = 0x11;
const EOI: u8 = 0x20;
const VECTORS: u8 = 0x20;
const IRQ: u8 = 5;
const LINE: u16 = 0x2000 + IRQ as u16;
const SELF_IPI: u8 = 0x50;

fn main() {
    apic::enable();
    apic::write(apic::LVT_LINT0, apic::EXTINT);
    outb(PIC, INITIALIZE);
    [VECTORS, 4, 1, !(1 << IRQ)].into_iter().for_each(|word| outb(PIC + 1, word));
    // The first call asks CPUID, and the handler must not exit before its delay is over.
    time::ticks_per_second();
    interrupts::set_handler(VECTORS + IRQ, |_| {
        time::delay(Duration::from_millis(150));
        outb(PIC, EOI);
    });
    for round in 1..=ROUNDS {
        outb(LINE, 1);
        outb(LINE, 0);
        apic::send_ipi(0, apic::TO_SELF | u32::from(SELF_IPI));
        interrupts::expect(SELF_IPI, round);
        check_eq!(interrupts::count(VECTORS + IRQ), round);
    }
}
