//! The ways in which a guest ends.

use crate::cpu::{disable_interrupts, halt, outb, outl, outw};
use crate::interrupts;

const EXIT_PORT: u16 = 0xf4;
const PM1_CONTROL_PORT: u16 = 0x404;
const ENTER_S5: u16 = 0x3400;
const RESET_PORT: u16 = 0xcf9;
const HARD_RESET: u8 = 0x06;

/// Stops the VM through the exit device. Without one, it powers off for status 0 and else crashes.
pub fn exit(status: u32) -> ! {
    outl(EXIT_PORT, status);
    if status == 0 { off() } else { triple_fault() }
}

pub fn off() -> ! {
    outw(PM1_CONTROL_PORT, ENTER_S5);
    hang()
}

pub fn reboot() -> ! {
    outb(RESET_PORT, HARD_RESET);
    hang()
}

/// Runs `ud2` with no interrupt table.
pub fn triple_fault() -> ! {
    disable_interrupts();
    interrupts::set_table(0, 0);
    // SAFETY: it does not return.
    unsafe { core::arch::asm!("ud2", options(noreturn)) }
}

pub fn hang() -> ! {
    loop {
        disable_interrupts();
        halt();
    }
}
