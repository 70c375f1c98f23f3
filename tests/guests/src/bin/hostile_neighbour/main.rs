//! A pre-launched VM that attacks when `victim` calls for it, and never ends.
//!
//! `role` says which attacks are its own: `storms`, `reboot`, `secure-reboot`, or none without it.
//! With `from=N` it attacks from the vCPU with that APIC ID, and its first vCPU only takes interrupts.
//! That one can then be on a CPU where it never gets to run.

#![no_std]
#![no_main]

mod storms;

use bulkhead_abi::secure::{KeyInfo, SECURE_MEMORY_BASE, SecureStartup};
use bulkhead_guests::attack::Arena;
use bulkhead_guests::{boot, cpu, guest, power, secure, smp};

guest!(main);

fn main() {
    storms::aim_at_this_cpu();
    match boot::number("from") {
        Some(apic_id) => smp::start(apic_id as u32, serve),
        None => serve(),
    }
    loop {
        cpu::wait_for_interrupt();
    }
}

fn serve() {
    Arena::enter().serve(match boot::argument("role") {
        Some("storms") => storms::ATTACKS,
        Some("reboot") => &[("reboot", |_| power::reboot())],
        Some("secure-reboot") => &[("secure-reboot", reboot_with_a_secure_world)],
        Some(other) => panic!("no role {other:?}"),
        None => &[],
    })
}

fn reboot_with_a_secure_world(_: &Arena) {
    assert_eq!(secure::initialize(&secure::load(SECURE_MEMORY_BASE, echo)), 0);
    for number in 0..16 {
        assert_eq!(secure::switch([number; 4]), [number; 4]);
    }
    power::reboot()
}

fn echo(_: &KeyInfo, _: &SecureStartup) -> ! {
    let mut message = [0; 4];
    loop {
        message = secure::switch(message);
    }
}
