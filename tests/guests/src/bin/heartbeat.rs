//! Beats ten times a second, and checks its memory at each beat, until it is sent a key.

#![no_std]
#![no_main]

use core::time::Duration;

use bulkhead_guests::cpu::{inb, peek, poke, wait_for_interrupt};
use bulkhead_guests::{apic, boot, cpu, guest, interrupts, println, time};

guest!(main);

const VECTOR: u8 = 0x40;
const LINE_STATUS: u16 = 0x3fd;
const DATA_READY: u8 = 1 << 0;

fn main() {
    let end = boot::ram().last().expect("some RAM").end;
    let samples = (boot::first_free_page()..end).step_by(4096);
    apic::enable();
    interrupts::set_handler(VECTOR, |_| apic::end_of_interrupt());
    apic::write(apic::LVT_TIMER, apic::TIMER_DEADLINE | u32::from(VECTOR));
    for beat in (0_u64..).take_while(|_| inb(LINE_STATUS) & DATA_READY == 0) {
        for address in samples.clone() {
            assert_eq!(peek::<u64>(address), beat, "at {address:#x}");
            poke(address, beat + 1);
        }
        println!("beat {beat}");
        let next = cpu::rdtsc() + time::ticks(Duration::from_millis(100));
        cpu::wrmsr(apic::TSC_DEADLINE_MSR, next);
        wait_for_interrupt();
    }
}
