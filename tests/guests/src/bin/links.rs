//! Two peers check their serial links and doorbells, before and after the second one crashes.

#![no_std]
#![no_main]

use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use bulkhead_guests::cpu::{self, inb, outb, peek, poke};
use bulkhead_guests::pci::{Function, SharedMemory};
use bulkhead_guests::time::eventually;
use bulkhead_guests::{apic, check, check_eq, guest, interrupts, ioapic, power};

guest!(main);

const CAPACITY: u32 = 4096;
/// What the receiver is sent in each of its lives.
const LENGTHS: [u32; 2] = [CAPACITY + 100, 50];
const DOORBELL: u8 = 0x40;
const PORT_RECEIVED: u8 = 0x41;
const PCI_RECEIVED: u8 = 0x42;

/// The words of the region.
const LIVES: u64 = 0;
const GO_AHEADS: u64 = 1;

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

    /// Sends a part of the pattern.
    fn send(self, indexes: Range<u32>) {
        for index in indexes {
            while !self.has_room() {}
            self.write(Self::DATA, pattern(index));
        }
    }

    fn receive(self) -> u8 {
        while !self.has_byte() {}
        self.read(Self::DATA)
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
    uarts.into_iter().for_each(Uart::open);
    for (life, length) in (1..).zip(LENGTHS) {
        while region.word(LIVES).load(SeqCst) < life {}
        region.ring(1, 3);
        for uart in uarts {
            let mut sent = 0;
            while sent < length && uart.has_room() {
                uart.write(Uart::DATA, pattern(sent));
                sent += 1;
            }
            check!((length.min(CAPACITY)..LENGTHS[0]).contains(&sent));
            region.word(GO_AHEADS).fetch_add(1, SeqCst);
            uart.send(sent..length);
        }
        while interrupts::count(DOORBELL) < life {
            cpu::wait_for_interrupt();
        }
    }
    // The receiver is going for good, and must not hold anything up.
    uarts[0].send(0..LENGTHS[0]);
    region.ring(1, 3);
}

fn receive(region: &SharedMemory, uarts: [Uart; 2]) {
    let past_lives = region.word(LIVES).fetch_add(1, SeqCst);
    for (index, (uart, vector)) in (1..).zip(uarts.into_iter().zip([PORT_RECEIVED, PCI_RECEIVED])) {
        // The sender fills the link first.
        while region.word(GO_AHEADS).load(SeqCst) < 2 * past_lives + index {}
        uart.open();
        check!(eventually(|| interrupts::count(vector) > 0));
        uart.write(Uart::INTERRUPT_ENABLE, 0);
        let mut indexes = 0..LENGTHS[past_lives as usize];
        check_eq!(indexes.find(|&index| uart.receive() != pattern(index)), None);
    }
    check_eq!(interrupts::count(DOORBELL), 1);
    region.ring(0, 3);
    if past_lives == 0 {
        power::triple_fault();
    }
}
