//! ACPI mode, the power button, and powering the machine off and resetting it.

use bulkhead_platform::GIB;
use bulkhead_platform::acpi::{Events, Fadt, Register};
use bulkhead_types::Width;

use crate::cpu::{io, tsc};

/// How long each attempt gets to work.
const ATTEMPT_MICROS: u64 = 500_000;

/// Takes the ACPI hardware over from firmware, which would else handle every event in an SMI, and
/// the power button by cutting the power. Only that button is then enabled.
pub fn take_over(fadt: &Fadt) {
    if !enter_acpi_mode(fadt) {
        log::warn!("warning: firmware does not enter ACPI mode, and keeps the power button");
        return;
    }
    for &Events { status, enable } in fadt.gpes.iter().chain(&fadt.fixed_events) {
        write((enable, 0));
        write((status, u16::MAX));
    }
    if fadt.has_power_button {
        fadt.fixed_events.iter().for_each(|events| write((events.enable, Fadt::POWER_BUTTON)));
    } else {
        log::info!("no power button: the FADT has none, and AML is not run");
    }
}

/// Whether the button has been pressed since the last call. The SCI stays masked, so this is polled.
pub fn take_button_press(fadt: &Fadt) -> bool {
    let mut is_pressed = false;
    for events in fadt.fixed_events.iter().filter(|_| fadt.has_power_button) {
        // All ones is a register that does not answer.
        if read(events.status).is_some_and(|it| it != u16::MAX && it & Fadt::POWER_BUTTON != 0) {
            write((events.status, Fadt::POWER_BUTTON));
            is_pressed = true;
        }
    }
    is_pressed
}

/// A board without the control register, or without the command, is always in that mode.
fn enter_acpi_mode(fadt: &Fadt) -> bool {
    let (Some(control), Some(enable)) = (fadt.control, fadt.acpi_enable) else { return true };
    let is_ours = || read(control).is_some_and(|value| value & Fadt::SCI_ENABLE != 0);
    if !is_ours() {
        write(enable);
    }
    tsc::spin_until(ATTEMPT_MICROS, is_ours)
}

/// Returns if the machine goes on. So does [`reset`].
pub fn off(fadt: &Fadt) {
    enter_acpi_mode(fadt);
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

/// Mapping anything higher would take locks that a stopped CPU may hold.
fn is_mapped(register: Register) -> bool {
    register.address <= 4 * GIB - register.width as u64
}

fn read(register @ Register { space, address, width }: Register) -> Option<u16> {
    // SAFETY: the FADT says that this is a status or control register, which a read does not change.
    is_mapped(register).then(|| unsafe { io::read(space, address, width) } as u16)
}

fn write((register @ Register { space, address, width }, value): (Register, u16)) {
    if is_mapped(register) {
        // SAFETY: this register governs only the board's power and its events.
        unsafe { io::write(space, address, width, value.into()) }
    }
}
