//! COM2 and COM4, whose far end is `null`, and COM3, whose far end is `zero`.

use bulkhead_guests::console::Serial;
use bulkhead_guests::cpu::{inb, outb};
use bulkhead_guests::{check, check_eq, interrupts, ioapic, time};

const COM2: Serial = Serial(0x2f8);
const COM3: Serial = Serial(0x3e8);
const COM4: Serial = Serial(0x2e8);
const COM2_PIN: u8 = 3;

const ENABLE: u16 = COM2.0 + 1;
const CAUSE: u16 = COM2.0 + 2;
const FIFO_CONTROL: u16 = COM2.0 + 2;
const MODEM_CONTROL: u16 = COM2.0 + 4;
const LINE_STATUS: u16 = COM2.0 + 5;
const MODEM_STATUS: u16 = COM2.0 + 6;

pub fn loopback_fills_the_fifo_until_it_overruns() {
    const LOOPBACK_OUT2_RTS: u8 = 0x1a;
    const CARRIER_CTS: u8 = 0x90;
    const FIFO_TRIGGER_AT_14: u8 = 0xc1;
    const OVERRUN: u8 = 1 << 1;
    outb(MODEM_CONTROL, LOOPBACK_OUT2_RTS);
    check_eq!(inb(MODEM_STATUS) & 0xf0, CARRIER_CTS);
    outb(FIFO_CONTROL, FIFO_TRIGGER_AT_14);
    (0..17).for_each(|byte| COM2.send(byte));
    check!(inb(LINE_STATUS) & OVERRUN != 0);
    check!(core::iter::from_fn(|| COM2.try_receive()).eq(0..16));
}

pub fn the_uart_interrupts_when_empty_and_after_a_timeout() {
    const VECTOR: u8 = 0x70;
    const ON_RECEIVE: u8 = 1 << 0;
    const ON_EMPTY: u8 = 1 << 1;
    const FIFO_EMPTY: u8 = 0xc2;
    const FIFO_TIMEOUT: u8 = 0xcc;
    ioapic::route(COM2_PIN, VECTOR, 0);
    outb(ENABLE, ON_EMPTY);
    interrupts::expect(VECTOR, 1);
    check_eq!(inb(CAUSE), FIFO_EMPTY);
    outb(ENABLE, ON_RECEIVE);
    COM2.send(b'x');
    interrupts::expect(VECTOR, 2);
    check_eq!(inb(CAUSE), FIFO_TIMEOUT);
    check_eq!(COM2.try_receive(), Some(b'x'));
}

pub fn each_port_has_its_own_far_end() {
    for _ in 0..3 {
        COM3.send(b'!');
        COM4.send(b'!');
        check!(time::eventually(|| COM3.try_receive() == Some(0)));
        check_eq!(COM4.try_receive(), None);
    }
}
