//! Powering the machine off and resetting it. Each function returns if the machine goes on.

use bulkhead_platform::GIB;
use bulkhead_platform::acpi::{Fadt, Register};
use bulkhead_types::{Space, Width};

use crate::cpu::{io, tsc};

/// How long each attempt gets to work.
const ATTEMPT_MICROS: u64 = 500_000;

pub fn off(fadt: &Fadt) {
    if let Some(enable) = fadt.acpi_enable
        && let Some((Register { space: Space::Port, address, width: Width::Word }, _)) =
            fadt.power_off.first()
    {
        // SAFETY: the FADT says that this is PM1a_CNT, which a read does not change.
        let control = || unsafe { io::read(Space::Port, *address, Width::Word) } as u16;
        let is_ours = || control() & Fadt::SCI_ENABLE != 0;
        if !is_ours() {
            write(enable);
            tsc::spin_until(ATTEMPT_MICROS, is_ours);
        }
    }
    fadt.power_off.iter().copied().for_each(write);
}

pub fn reset(fadt: &Fadt) {
    const CHIPSET_HARD_RESET: (Register, u16) = (Register::port(0xcf9, Width::Byte), 0x06);
    const KEYBOARD_CONTROLLER_PULSE: (Register, u16) = (Register::port(0x64, Width::Byte), 0xfe);
    for attempt in fadt.reset.into_iter().chain([CHIPSET_HARD_RESET, KEYBOARD_CONTROLLER_PULSE]) {
        write(attempt);
        tsc::delay(ATTEMPT_MICROS);
    }
}

fn write((Register { space, address, width }, value): (Register, u16)) {
    // Mapping anything higher would take locks that a stopped CPU may hold.
    if address <= 4 * GIB - width as u64 {
        // SAFETY: this register ends the run, and all below 4 GiB is mapped.
        unsafe { io::write(space, address, width, value.into()) }
    }
}
