use bulkhead_devices::Board;

use crate::machine::Machine;

const EOI: u8 = 0x20;

/// Both chips, unmasked, with IRQ n at vector 0x20 + n.
fn initialized(icw4: u8) -> Machine {
    let machine = Machine::new();
    for (port, words) in [(0x20, [0x20, 4, icw4]), (0xa0, [0x28, 2, 1])] {
        machine.outb(port, 0x11);
        words.into_iter().for_each(|word| machine.outb(port + 1, word));
    }
    machine
}

fn pulse(machine: &Machine, lines: &[u8]) {
    for &line in lines {
        machine.set_irq(line, true);
        machine.set_irq(line, false);
    }
}

/// The IRQ that a CPU would take now.
fn take(machine: &Machine) -> Option<u8> {
    let intr = machine.heard.borrow().intr;
    intr.then(|| machine.controllers.pic.acknowledge(machine) - 0x20)
}

#[test]
fn every_input_but_irq_11_is_masked_until_the_guest_asks() {
    let machine = Machine::new();
    pulse(&machine, &[4, 8]);
    assert_eq!((take(&machine), machine.inb(0x21), machine.inb(0xa1)), (None, 0xfb, 0xf7));
    pulse(&machine, &[11]);
    assert_eq!(machine.controllers.pic.acknowledge(&machine), 0x73);
}

#[test]
fn interrupts_come_in_order_of_priority_with_the_slave_in_the_middle() {
    let machine = initialized(1);
    pulse(&machine, &[7, 3, 15, 8, 1, 2]);
    for irq in [0, 1, 8, 15, 3, 7] {
        assert_eq!((take(&machine), take(&machine)), (Some(irq), None));
        machine.outb(0xa0, EOI);
        machine.outb(0x20, EOI);
    }
}

#[test]
fn a_higher_priority_nests_and_a_specific_eoi_ends_only_its_own() {
    let machine = initialized(1);
    for irq in [5, 3] {
        pulse(&machine, &[irq]);
        assert_eq!(take(&machine), Some(irq));
    }
    machine.outb(0x20, 0x0b);
    assert_eq!(machine.inb(0x20), 0x28);
    machine.outb(0x20, 0x65);
    assert_eq!(machine.inb(0x20), 0x08);
}

#[test]
fn a_masked_request_waits_in_the_request_register() {
    let machine = initialized(1);
    machine.outb(0x21, 0x10);
    pulse(&machine, &[4]);
    assert_eq!((take(&machine), machine.inb(0x20)), (None, 0x10));
    machine.outb(0x21, 0);
    assert_eq!(take(&machine), Some(4));
}

#[test]
fn a_level_repeats_while_it_lasts_and_is_spurious_once_gone() {
    let machine = initialized(3);
    machine.port_out(0x4d0, bulkhead_devices::Width::Word, 0xffff);
    assert_eq!((machine.inb(0x4d0), machine.inb(0x4d1)), (0xf8, 0xde));
    machine.set_irq(5, true);
    assert_eq!((take(&machine), take(&machine)), (Some(5), Some(5)));
    machine.set_irq(5, false);
    assert_eq!((take(&machine), machine.controllers.pic.acknowledge(&machine)), (None, 0x27));
}

#[test]
fn rotation_sends_an_input_to_the_back() {
    // On an EOI, on an automatic EOI, and by naming the input.
    for (icw4, before, after) in [(1, 0x40, 0xa0), (3, 0x80, 0x40), (3, 0x40, 0xc3)] {
        let machine = initialized(icw4);
        machine.outb(0x20, before);
        pulse(&machine, &[3]);
        take(&machine);
        machine.outb(0x20, after);
        pulse(&machine, &[3, 6]);
        assert_eq!(take(&machine), Some(6));
    }
}

#[test]
fn the_special_mask_lets_lower_priorities_in() {
    let machine = initialized(1);
    pulse(&machine, &[3, 6]);
    take(&machine);
    machine.outb(0x21, 0x08);
    assert_eq!(take(&machine), None);
    machine.outb(0x20, 0x68);
    assert_eq!(take(&machine), Some(6));
}

#[test]
fn only_the_special_fully_nested_mode_lets_the_slave_interrupt_itself() {
    for (icw4, expected) in [(0x01, None), (0x11, Some(9))] {
        let machine = initialized(icw4);
        pulse(&machine, &[12]);
        take(&machine);
        pulse(&machine, &[9]);
        assert_eq!(take(&machine), expected);
    }
}

#[test]
fn a_poll_acknowledges() {
    let machine = initialized(1);
    pulse(&machine, &[6]);
    for expected in [0x86, 0] {
        machine.outb(0x20, 0x0c);
        assert_eq!(machine.inb(0x20), expected);
    }
}
