use bulkhead_devices::{PowerRequest, Width};

use crate::machine::{
    EXIT, MILLISECOND, Machine, SECOND, WATCHDOG, WATCHDOG_ARMED_BY_GUEST, WATCHDOG_MS,
};

const SCI: u8 = 9;

#[test]
fn only_the_right_writes_stop_or_reset_the_machine() {
    let writes = [
        (0x404, Width::Word, 0x3400, Some(PowerRequest::Off)),
        (0x405, Width::Byte, 0x34, Some(PowerRequest::Off)),
        (0x404, Width::Word, 0x1400, None),
        (0x404, Width::Word, 0x2c00, None),
        (0xcf9, Width::Byte, 0x06, Some(PowerRequest::Reset)),
        (0xcf9, Width::Byte, 0x02, None),
        (0x64, Width::Byte, 0xfe, Some(PowerRequest::Reset)),
        (0x64, Width::Byte, 0xff, None),
        (0x64, Width::Byte, 0xaa, None),
        (EXIT, Width::Dword, 0x1200, Some(PowerRequest::Exit(0x1200))),
    ];
    for (port, width, value, request) in writes {
        let machine = Machine::new();
        machine.port_out(port, width, value);
        assert_eq!(
            machine.heard.borrow().power,
            request.as_slice(),
            "{value:#x} to port {port:#x}"
        );
    }
}

#[test]
fn the_power_button_holds_the_sci_while_it_is_enabled_and_not_cleared() {
    let machine = Machine::new();
    machine.acpi.press_power_button(&machine);
    assert!(!machine.line(SCI));
    machine.port_out(0x402, Width::Word, 0x100);
    assert_eq!((machine.line(SCI), machine.port_in(0x400, Width::Dword)), (true, 0x0100_0100));
    machine.port_out(0x400, Width::Word, 0x100);
    assert_eq!((machine.line(SCI), machine.port_in(0x400, Width::Dword)), (false, 0x0100_0000));
    assert_eq!(machine.port_in(0x404, Width::Word), 1);
}

#[test]
fn the_acpi_timer_counts_and_interrupts_when_its_top_bit_changes() {
    let machine = Machine::new();
    machine.port_out(0x402, Width::Word, 1);
    machine.pass(599 * SECOND);
    assert_eq!((machine.port_in(0x408, Width::Dword), machine.line(SCI)), (599 * 3_579_545, false));
    machine.pass(SECOND);
    assert!(machine.line(SCI));
}

#[test]
fn the_watchdog_expires_once_when_it_is_no_longer_fed_whatever_was_written() {
    let (machine, timeout) = (Machine::new(), u64::from(WATCHDOG_MS) * MILLISECOND);
    machine.bus.reset(&machine);
    for value in [u32::MAX, 0] {
        machine.pass(timeout - MILLISECOND);
        assert_eq!(machine.port_in(WATCHDOG, Width::Dword), 1);
        machine.port_out(WATCHDOG, Width::Dword, value.into());
    }
    machine.pass(timeout - 1);
    assert_eq!(machine.heard.borrow().power, []);
    machine.pass(10 * timeout);
    assert_eq!(machine.heard.borrow().power, [PowerRequest::WatchdogExpired]);
}

#[test]
fn a_watchdog_without_a_timeout_takes_the_guests() {
    let machine = Machine::new();
    for (values, expirations) in [([30, 0], 0), ([0, 30], 1)] {
        values
            .into_iter()
            .for_each(|value| machine.port_out(WATCHDOG_ARMED_BY_GUEST, Width::Dword, value));
        machine.pass(30 * MILLISECOND);
        assert_eq!(machine.heard.borrow().power.len(), expirations);
    }
}
