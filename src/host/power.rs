//! Powering the machine off and resetting it. Each function returns if the machine goes on.

use bulkhead_platform::GIB;
use bulkhead_platform::acpi::{Fadt, PowerOff, Register};
use x86_64::instructions::port::PortWrite;

use super::{clock, port};

/// How long each attempt gets to work.
const ATTEMPT_MICROS: u64 = 500_000;
const SCI_ENABLE: u16 = 1 << 0;

pub fn off(fadt: &Fadt) {
    if let Some((command_port, enable)) = fadt.acpi_enable
        && let Some(&PowerOff::Pm1Control(Register::Port(control), _)) = fadt.power_off.first()
    {
        let is_ours = || port::read::<u16>(control) & SCI_ENABLE != 0;
        if !is_ours() {
            port::write(command_port, enable);
            clock::spin_until(ATTEMPT_MICROS, is_ours);
        }
    }
    for step in &fadt.power_off {
        match *step {
            PowerOff::Pm1Control(register, value) => write(register, value | SCI_ENABLE),
            PowerOff::SleepControl(register, value) => write(register, value),
        }
    }
}

pub fn reset(fadt: &Fadt) {
    const CHIPSET_HARD_RESET: (Register, u8) = (Register::Port(0xcf9), 0x06);
    const KEYBOARD_CONTROLLER_PULSE: (Register, u8) = (Register::Port(0x64), 0xfe);
    let fallbacks = [CHIPSET_HARD_RESET, KEYBOARD_CONTROLLER_PULSE];
    for (register, value) in fadt.reset.into_iter().chain(fallbacks) {
        write(register, value);
        clock::spin_until(ATTEMPT_MICROS, || false);
    }
}

fn write<T: PortWrite>(register: Register, value: T) {
    match register {
        Register::Port(number) => port::write(number, value),
        Register::Memory(address) if address < 4 * GIB && (address as *mut T).is_aligned() => {
            // SAFETY: ACPI says that the register is here, and all below 4 GiB is mapped.
            unsafe { (address as *mut T).write_volatile(value) }
        }
        // Mapping it would take locks that a stopped CPU may hold.
        Register::Memory(_) => {}
    }
}
