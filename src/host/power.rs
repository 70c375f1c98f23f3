//! Powering the machine off and resetting it. Each function returns if the machine goes on.

use bulkhead_devices::{Space, Width};
use bulkhead_platform::GIB;
use bulkhead_platform::acpi::{Fadt, Register};

use super::{clock, port, register};

/// How long each attempt gets to work.
const ATTEMPT_MICROS: u64 = 500_000;

pub fn off(fadt: &Fadt) {
    if let Some(enable) = fadt.acpi_enable
        && let Some((Register { space: Space::Port, address, width: Width::Word }, _)) =
            fadt.power_off.first()
    {
        let is_ours = || port::read::<u16>(*address as u16) & Fadt::SCI_ENABLE != 0;
        if !is_ours() {
            write(enable);
            clock::spin_until(ATTEMPT_MICROS, is_ours);
        }
    }
    fadt.power_off.iter().copied().for_each(write);
}

pub fn reset(fadt: &Fadt) {
    const CHIPSET_HARD_RESET: (Register, u16) = (Register::port(0xcf9, Width::Byte), 0x06);
    const KEYBOARD_CONTROLLER_PULSE: (Register, u16) = (Register::port(0x64, Width::Byte), 0xfe);
    for attempt in fadt.reset.into_iter().chain([CHIPSET_HARD_RESET, KEYBOARD_CONTROLLER_PULSE]) {
        write(attempt);
        clock::spin_until(ATTEMPT_MICROS, || false);
    }
}

fn write((Register { space, address, width }, value): (Register, u16)) {
    // Mapping anything higher would take locks that a stopped CPU may hold.
    if address <= 4 * GIB - width as u64 {
        // SAFETY: this register ends the run, and all below 4 GiB is mapped.
        unsafe { register::write(space, address, width, value.into()) }
    }
}
