//! Keeps a device model busy. It reboots once, and then reads the device model's timer without
//! end, so that whatever stops it finds a request under way.

#![no_std]
#![no_main]

use bulkhead_guests::{cmos, cpu, guest, power, println};

guest!(main);

const PM_TIMER: u16 = 0x408;

fn main() {
    if cmos::count_boot() == 0 {
        power::reboot();
    }
    println!("rebooted");
    loop {
        cpu::inl(PM_TIMER);
    }
}
