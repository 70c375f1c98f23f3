//! Uses its console. With `lines=N` it prints numbered lines, at least N and until a key comes.
//! Without, it answers each line that it is sent, until one is empty.

#![no_std]
#![no_main]

use core::fmt::Write;

use bulkhead_guests::console::COM1;
use bulkhead_guests::cpu::{outb, wait_for_interrupt};
use bulkhead_guests::{apic, boot, guest, ioapic, println};

guest!(main);

fn main() {
    match boot::number("lines") {
        Some(lines) => chatter(lines),
        None => answer(),
    }
}

/// Never asks whether the UART has room.
struct Heedless;

impl Write for Heedless {
    fn write_str(&mut self, text: &str) -> core::fmt::Result {
        text.bytes().for_each(|byte| outb(COM1.0, byte));
        Ok(())
    }
}

fn chatter(lines: u64) {
    for line in (0..).take_while(|&line| line < lines || COM1.try_receive().is_none()) {
        _ = writeln!(Heedless, "line {line} of a guest that has a great deal to say");
    }
}

/// Sleeps between keys, so each must bring an interrupt.
fn answer() {
    const COM1_PIN: u8 = 4;
    const INTERRUPT_ENABLE: u16 = COM1.0 + 1;
    const ON_RECEIVE: u8 = 1;
    apic::enable();
    ioapic::route(COM1_PIN, 0x40, 0);
    outb(INTERRUPT_ENABLE, ON_RECEIVE);
    let key = || loop {
        match COM1.try_receive() {
            Some(key) => return key,
            None => wait_for_interrupt(),
        }
    };
    loop {
        _ = write!({ COM1 }, "say: ");
        let keys = core::iter::repeat_with(key).take_while(|&key| key != b'\r');
        let count = keys.inspect(|&key| COM1.send(key)).count();
        println!(" ({count} keys)");
        if count == 0 {
            return;
        }
    }
}
