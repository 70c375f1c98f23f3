//! Two peers check their serial links and doorbells, before and after the second one crashes.

#![no_std]
#![no_main]

use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use bulkhead_guests::cpu::{self, inb, outb, peek, poke};
use bulkhead_guests::pci::{Function, SharedMemory};
use bulkhead_guests::time::{delay, eventually};
use bulkhead_guests::{apic, check, check_eq, guest, interrupts, ioapic, power};

guest!(main);

/// More than a link holds.
const BYTES: u32 = 5000;
const DOORBELL: u8 = 0x40;
const PORT_RECEIVED: u8 = 0x41;
const PCI_RECEIVED: u8 = 0x42;

/// The words of the region.
const LIVES: u64 = 0;
const STALLS: u64 = 1;

#[derive(Clone, Copy)]
enum Uart {
    Port(u16),
    Pci(u64),
}

impl Uart {
    const DATA: u16 = 0;
    const INTERRUPT_ENABLE: u16 = 1;
    const FIFO_CONTROL: u16 = 2;
    const MODEM_CONTROL: u16 = 4;
    const LINE_STATUS: u16 = 5;

    fn read(self, register: u16) -> u8 {
        match self {
            Self::Port(base) => inb(base + register),
            Self::Pci(base) => peek(base + u64::from(register)),
        }
    }

    fn write(self, register: u16, value: u8) {
        match self {
            Self::Port(base) => outb(base + register, value),
            Self::Pci(base) => poke(base + u64::from(register), value),
        }
    }

    /// Clears the FIFOs, then asks for bytes and for an interrupt when they come.
    fn open(self) {
        self.write(Self::FIFO_CONTROL, 0x07);
        self.write(Self::INTERRUPT_ENABLE, 0x01);
        self.write(Self::MODEM_CONTROL, 0x0b);
    }

    fn has_room(self) -> bool {
        self.read(Self::LINE_STATUS) & 0x20 != 0
    }

    fn has_byte(self) -> bool {
        self.read(Self::LINE_STATUS) & 0x01 != 0
    }

    /// Sends some of the pattern, and says how far it came before `patience` ran out.
    fn send(self, from: u32, patience: impl Fn(Self) -> bool) -> u32 {
        let mut rest = from..BYTES;
        let stalled = rest.find(|&index| {
            let may_send = patience(self);
            may_send.then(|| self.write(Self::DATA, pattern(index)));
            !may_send
        });
        stalled.unwrap_or(BYTES)
    }
}

fn pattern(index: u32) -> u8 {
    (index % 251) as u8
}

fn main() {
    let region = SharedMemory::find().expect("shared memory");
    let card = Function::find(0x9710, 0x9900).expect("a PCI UART");
    let uarts = [Uart::Port(0x2f8), Uart::Pci(card.bar(0))];
    apic::enable();
    region.function.route_msix(3, DOORBELL);
    card.route_msix(0, PCI_RECEIVED);
    ioapic::route(3, PORT_RECEIVED, 0);
    cpu::enable_interrupts();
    match region.id() {
        0 => send(&region, uarts),
        _ => receive(&region, uarts),
    }
}

fn send(region: &SharedMemory, uarts: [Uart; 2]) {
    let wait_for_room = |uart: Uart| eventually(|| uart.has_room());
    uarts.into_iter().for_each(Uart::open);
    for life in 1..=2 {
        check!(eventually(|| region.word(LIVES).load(SeqCst) == life));
        region.ring(1, 3);
        for uart in uarts {
            // The receiver reads nothing until the link has pushed back.
            let sent = uart.send(0, |uart| {
                uart.has_room() || {
                    delay(Duration::from_millis(10));
                    uart.has_room()
                }
            });
            check!((4096..BYTES).contains(&sent));
            region.word(STALLS).fetch_add(1, SeqCst);
            check_eq!(uart.send(sent, wait_for_room), BYTES);
        }
        check!(eventually(|| interrupts::count(DOORBELL) == life));
    }
    // The receiver is going for good, and must not hold anything up.
    for uart in uarts {
        check_eq!(uart.send(0, wait_for_room), BYTES);
        region.ring(1, 3);
    }
}

fn receive(region: &SharedMemory, uarts: [Uart; 2]) {
    let life = region.word(LIVES).fetch_add(1, SeqCst) + 1;
    for (index, (uart, vector)) in (1..).zip(uarts.into_iter().zip([PORT_RECEIVED, PCI_RECEIVED])) {
        let stalls = 2 * (life - 1) + index;
        check!(eventually(|| region.word(STALLS).load(SeqCst) >= stalls));
        uart.open();
        check!(eventually(|| interrupts::count(vector) > 0));
        uart.write(Uart::INTERRUPT_ENABLE, 0);
        let is_right = |&index: &u32| {
            eventually(|| uart.has_byte()) && uart.read(Uart::DATA) == pattern(index)
        };
        check_eq!((0..BYTES).find(|index| !is_right(index)), None);
    }
    check_eq!(interrupts::count(DOORBELL), 1);
    region.ring(0, 3);
    if life == 1 {
        power::triple_fault();
    }
}
