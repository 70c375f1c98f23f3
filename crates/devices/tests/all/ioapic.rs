use bulkhead_devices::{Board, IoApic, Msi, Space, Width};

use crate::machine::{IRQ_TEST, Machine};

const PIN: u8 = 47;
const ENTRY: u8 = 0x10 + 2 * PIN;
const VECTOR: u8 = 0x51;
const EDGE: u32 = VECTOR as u32;
const LEVEL: u32 = EDGE | 1 << 15;
const REMOTE_IRR: u32 = 1 << 14;
const MASKED: u32 = 1 << 16;

fn poke(machine: &Machine, offset: u64, value: u32) {
    machine.bus.write(machine, Space::Mmio, IoApic::BASE + offset, Width::Dword, value.into());
}

fn set(machine: &Machine, register: u8, value: u32) {
    poke(machine, 0, register.into());
    poke(machine, 0x10, value);
}

fn get(machine: &Machine, register: u8) -> u32 {
    poke(machine, 0, register.into());
    machine.bus.read(machine, Space::Mmio, IoApic::BASE + 0x10, Width::Dword).unwrap() as u32
}

fn asserted_with(entry: u32) -> Machine {
    let machine = Machine::new();
    set(&machine, ENTRY, entry);
    machine.outb(IRQ_TEST + u16::from(PIN), 1);
    machine
}

fn sent(machine: &Machine) -> usize {
    machine.heard.borrow().messages.len()
}

#[test]
fn only_the_documented_bits_can_be_written() {
    let machine = Machine::new();
    let registers = [
        (0, 0x0f00_0000),
        (1, 0x002f_0020),
        (2, 0x0f00_0000),
        (ENTRY, 0x1_afff),
        (ENTRY + 1, 0xff00_0000),
        (ENTRY + 2, 0),
    ];
    for (register, value) in registers {
        set(&machine, register, u32::MAX);
        assert_eq!(get(&machine, register), value, "register {register:#x}");
    }
}

#[test]
fn a_message_carries_the_entrys_destination_and_modes() {
    let machine = Machine::new();
    set(&machine, ENTRY + 1, 0x0500_0000);
    set(&machine, ENTRY, LEVEL | 0x900);
    machine.set_irq(PIN, true);
    let message = Msi { address: 0xfee0_5004, data: 0xc151 };
    assert_eq!(machine.heard.borrow().messages, [message]);
    assert_eq!((message.destination(), message.vector(), message.delivery_mode()), (5, VECTOR, 1));
    assert!(message.is_logical() && message.is_level_triggered());
}

#[test]
fn an_edge_triggered_pin_sends_once_for_each_rise() {
    let machine = asserted_with(EDGE);
    machine.set_irq(PIN, true);
    assert_eq!(sent(&machine), 1);
    machine.set_irq(PIN, false);
    machine.set_irq(PIN, true);
    assert_eq!(sent(&machine), 2);
}

#[test]
fn unmasking_delivers_a_level_but_not_a_past_edge() {
    for (entry, expected) in [(EDGE, 0), (LEVEL, 1)] {
        let machine = asserted_with(entry | MASKED);
        assert_eq!(sent(&machine), 0);
        set(&machine, ENTRY, entry);
        assert_eq!(sent(&machine), expected);
    }
}

#[test]
fn a_level_is_sent_again_only_after_its_own_eoi_and_while_it_lasts() {
    let machine = asserted_with(LEVEL);
    let ioapic = &machine.controllers.ioapic;
    machine.set_irq(PIN, false);
    machine.set_irq(PIN, true);
    ioapic.end_of_interrupt(&machine, VECTOR + 1);
    assert_eq!(machine.heard.borrow().ended_pins, []);
    assert_eq!((sent(&machine), get(&machine, ENTRY)), (1, LEVEL | REMOTE_IRR));
    ioapic.end_of_interrupt(&machine, VECTOR);
    assert_eq!(machine.heard.borrow().ended_pins, [PIN]);
    assert_eq!(sent(&machine), 2);
    machine.set_irq(PIN, false);
    ioapic.end_of_interrupt(&machine, VECTOR);
    assert_eq!((sent(&machine), get(&machine, ENTRY)), (2, LEVEL));
}

#[test]
fn the_eoi_register_and_a_moment_in_edge_mode_each_end_an_interrupt() {
    let machine = asserted_with(LEVEL);
    poke(&machine, 0x40, VECTOR.into());
    set(&machine, ENTRY, EDGE | MASKED);
    set(&machine, ENTRY, LEVEL);
    assert_eq!(sent(&machine), 3);
    assert_eq!(machine.heard.borrow().ended_pins, [PIN, PIN]);
}

#[test]
fn an_nmi_never_waits_for_an_eoi() {
    let machine = asserted_with(LEVEL | 0x400);
    assert_eq!((sent(&machine), get(&machine, ENTRY) & REMOTE_IRR), (1, 0));
}

#[test]
fn the_board_learns_of_level_triggered_vectors_and_of_their_end_at_reset() {
    let machine = asserted_with(LEVEL);
    let entry = || machine.controllers.ioapic.entry(PIN);
    assert_eq!((entry().is_level_triggered(), entry().vector()), (true, VECTOR));
    machine.bus.reset(&machine);
    assert!(!entry().is_level_triggered());
    assert_eq!(get(&machine, ENTRY), MASKED);
    assert_eq!(machine.heard.borrow().changed_pins, [PIN, PIN]);
}
