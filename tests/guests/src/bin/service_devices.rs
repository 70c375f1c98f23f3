//! A Service VM on an i440FX board with no ECAM and no IOMMU: it reads the boot CD through the legacy
//! disk controller, and sends a frame with an e1000, both by interrupt.

#![no_std]
#![no_main]

use bulkhead_guests::cpu::{self, inb, inw, outb, outw, peek, poke};
use bulkhead_guests::pci::{self, Function};
use bulkhead_guests::time::eventually;
use bulkhead_guests::{apic, boot, check, check_eq, guest, interrupts, ioapic, run};

guest!(main);

fn main() {
    apic::enable();
    cpu::enable_interrupts();
    run![
        the_chipset_shows_only_its_header,
        the_cd_answers_by_irq_14,
        the_network_card_sends_by_dma_and_intx,
    ];
}

fn the_chipset_shows_only_its_header() {
    const SHADOW_RAM_CONTROL: u8 = 0x58;
    const BOARD_POWER_CONTROL: u16 = 0xb004;
    const SOFT_OFF: u16 = 0x2000;
    let host_bridge = Function::find(0x8086, 0x1237).expect("the i440FX");
    host_bridge.write(SHADOW_RAM_CONTROL, u32::MAX);
    check_eq!(host_bridge.read(SHADOW_RAM_CONTROL), 0);
    outw(BOARD_POWER_CONTROL, SOFT_OFF);
    check_eq!(inw(BOARD_POWER_CONTROL), u16::MAX);
}

fn the_cd_answers_by_irq_14() {
    const VECTOR: u8 = 0x40;
    const DATA: u16 = 0x1f0;
    const COMMAND: u16 = 0x1f7;
    const PACKET: u8 = 0xa0;
    const WANTS_DATA: u8 = 1 << 3;
    const READ_SECTOR_16: [u16; 6] = [0x28, 0, 16 << 8, 0, 1, 0];
    ioapic::route(14, VECTOR, 0);
    // The first drive, without DMA, in blocks of 2 KiB and with interrupts on.
    for (port, value) in [(0x1f6, 0), (0x1f1, 0), (0x1f4, 0), (0x1f5, 8), (0x3f6, 0)] {
        outb(port, value);
    }
    outb(COMMAND, PACKET);
    check!(eventually(|| inb(COMMAND) & WANTS_DATA != 0));
    READ_SECTOR_16.into_iter().for_each(|word| outw(DATA, word));
    check!(eventually(|| interrupts::count(VECTOR) == 1));
    let start = [(); 3].map(|()| inw(DATA).to_le_bytes());
    check_eq!(start.as_flattened(), b"\x01CD001");
}

fn the_network_card_sends_by_dma_and_intx() {
    const VECTOR: u8 = 0x41;
    const INTERRUPT_CAUSE: u64 = 0xc0;
    const INTERRUPT_MASK: u64 = 0xd0;
    const TRANSMIT_CONTROL: u64 = 0x400;
    const RING: u64 = 0x3800;
    const RING_SIZE: u64 = 0x3808;
    const RING_TAIL: u64 = 0x3818;
    const WHOLE_FRAME_AND_REPORT: u64 = 0x09 << 24;
    const SENT: u64 = 1 << 32;
    fn card() -> Function {
        Function::find(0x8086, 0x100e).expect("an e1000")
    }
    interrupts::set_handler(VECTOR, |_| {
        peek::<u32>(card().bar(0) + INTERRUPT_CAUSE);
        apic::end_of_interrupt();
    });
    let pin = card().read(pci::INTERRUPT_LINE) as u8;
    ioapic::route(pin, VECTOR, ioapic::LEVEL | ioapic::ACTIVE_LOW);
    card().write_word(pci::COMMAND, pci::MEMORY | pci::BUS_MASTER);

    let (registers, ring) = (card().bar(0), boot::first_free_page());
    let settings = [
        (RING, ring as u32),
        (RING_SIZE, 128),
        (TRANSMIT_CONTROL, 1 << 1),
        (INTERRUPT_MASK, 1 << 0),
    ];
    (settings.into_iter()).for_each(|(register, value)| poke(registers + register, value));
    for frames in 1..=2 {
        let descriptor = ring + 16 * u64::from(frames - 1);
        poke(descriptor, ring + 0x800);
        poke(descriptor + 8, WHOLE_FRAME_AND_REPORT | 64);
        poke(registers + RING_TAIL, frames);
        check!(eventually(|| interrupts::count(VECTOR) == frames));
        check!(peek::<u64>(descriptor + 8) & SENT != 0);
    }
}
