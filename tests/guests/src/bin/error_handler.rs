//! Prints each record of the error page as its interrupt comes, and crashes when a key does.

#![no_std]
#![no_main]

use bulkhead_abi::failure::{self, Record};
use bulkhead_guests::console::COM1;
use bulkhead_guests::cpu::{enable_interrupts, peek, rdtsc};
use bulkhead_guests::{apic, boot, guest, interrupts, power, println};

guest!(main);

const VECTOR: u8 = 0xe0;

fn main() {
    let page = boot::number("page").expect("the page's address");
    apic::enable();
    enable_interrupts();
    let mut printed = 0;
    loop {
        let announced = interrupts::count(VECTOR);
        while printed < peek(page) {
            let Record { kind, source, bank, tsc, status, address, name, .. } =
                peek(page + failure::offset(printed) as u64);
            assert!(tsc <= rdtsc());
            let name = str::from_utf8(&name).expect("a name").trim_end_matches('\0');
            println!(
                "kind {kind} from {source} {name:?}, bank {bank}, status {status:#x}, address {address:#x}"
            );
            printed += 1;
        }
        println!("waiting");
        while interrupts::count(VECTOR) == announced {
            if COM1.try_receive().is_some() {
                power::triple_fault();
            }
        }
    }
}
