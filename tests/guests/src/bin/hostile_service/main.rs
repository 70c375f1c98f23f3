//! A Service VM that attacks when `victim` calls for it, with interrupts off, and never ends.
//!
//! A call that gives anything but the expected result ends it, so no refused call counts as a round.

#![no_std]
#![no_main]

mod devices;
mod life;
mod memory;
mod tenant;

use bulkhead_guests::attack::{Arena, sleep_while};
use bulkhead_guests::console::COM1;
use bulkhead_guests::{guest, println};

guest!(main);

fn main() {
    memory::prepare();
    Arena::enter().serve(&[
        ("lend", memory::lend_single_pages),
        ("scatter", memory::scatter),
        ("misalign", memory::lend_misaligned),
        ("revoke", memory::revoke),
        ("exhaust", memory::exhaust_tables),
        ("create", life::create_and_destroy),
        ("launch", life::launch),
        ("inject", life::inject),
        ("assign", devices::assign_and_deassign),
        ("physical-bar", devices::move_bar_and_lines),
        ("operator", wait_for_operator),
    ])
}

/// Here the test attacks, through the shell. It types a key for this VM when it has seen every answer.
fn wait_for_operator(arena: &Arena) {
    println!("over to the operator");
    sleep_while(|| COM1.try_receive().is_none());
    arena.attack("operator").end();
}
