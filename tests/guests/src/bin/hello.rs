//! Says hello with its command line, and stops with the status that `status=` names, or 0.

#![no_std]
#![no_main]

use bulkhead_guests::{boot, guest, power, println};

guest!(main);

fn main() {
    println!("hello from a guest: {}", boot::command_line());
    power::exit(boot::number("status").unwrap_or(0) as u32);
}
