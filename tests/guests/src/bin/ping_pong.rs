//! An example of two VMs that talk through shared memory. Both run this program.
//!
//! The first peer writes a number and rings. The second wakes, writes the square, and rings back.

#![no_std]
#![no_main]

use core::sync::atomic::Ordering::SeqCst;

use bulkhead_guests::pci::SharedMemory;
use bulkhead_guests::{apic, check_eq, cpu, guest, interrupts, println};

guest!(main);

const ROUNDS: u32 = 5;
const DOORBELL: u8 = 0x40;

/// The words of the region.
const SERVER_IS_LISTENING: u64 = 0;
const QUESTION: u64 = 1;
const ANSWER: u64 = 2;

const CLIENT: u16 = 0;
const SERVER: u16 = 1;

fn main() {
    let region = SharedMemory::find().expect("shared memory in the scenario");
    apic::enable();
    region.function.route_msix(0, DOORBELL);
    match region.id() {
        CLIENT => ask(&region),
        _ => answer(&region),
    }
}

fn ask(region: &SharedMemory) {
    // A ring is lost on a peer that has not turned MSI-X on yet.
    while region.word(SERVER_IS_LISTENING).load(SeqCst) == 0 {}
    for number in 1..=ROUNDS {
        region.word(QUESTION).store(number, SeqCst);
        region.ring(SERVER, 0);
        sleep_until_ring(number);
        let square = region.word(ANSWER).load(SeqCst);
        println!("{number} squared is {square}");
        check_eq!(square, number * number);
    }
}

fn answer(region: &SharedMemory) {
    region.word(SERVER_IS_LISTENING).store(1, SeqCst);
    for round in 1..=ROUNDS {
        sleep_until_ring(round);
        let number = region.word(QUESTION).load(SeqCst);
        check_eq!(number, round);
        region.word(ANSWER).store(number * number, SeqCst);
        region.ring(CLIENT, 0);
    }
}

fn sleep_until_ring(count: u32) {
    while interrupts::count(DOORBELL) < count {
        cpu::wait_for_interrupt();
    }
}
