use crate::machine::{CABLE_CAPACITY, MICROSECOND, MILLISECOND, Machine, SECOND};

pub const DATA: u16 = 0x3f8;
const ENABLE: u16 = DATA + 1;
const CAUSE: u16 = DATA + 2;
pub const FIFO_CONTROL: u16 = DATA + 2;
const LINE_CONTROL: u16 = DATA + 3;
const MODEM_CONTROL: u16 = DATA + 4;
pub const LINE_STATUS: u16 = DATA + 5;
const MODEM_STATUS: u16 = DATA + 6;
const LOOPBACK: (u16, u8) = (MODEM_CONTROL, 0x10);

fn after(writes: &[(u16, u8)]) -> Machine {
    let machine = Machine::new();
    writes.iter().for_each(|&(port, value)| machine.outb(port, value));
    machine
}

fn write(machine: &Machine, bytes: impl IntoIterator<Item = u8>) {
    bytes.into_iter().for_each(|byte| machine.outb(DATA, byte));
}

fn read_all(machine: &Machine, port: u16) -> Vec<u8> {
    std::iter::from_fn(|| (machine.inb(port + 5) & 1 != 0).then(|| machine.inb(port))).collect()
}

fn feed(machine: &Machine, bytes: &[u8]) {
    machine.cables[0].to_guest.push(bytes);
    machine.tick();
}

pub fn take_output(machine: &Machine, most: usize) -> Vec<u8> {
    let mut bytes = vec![0; most];
    let count = machine.cables[0].from_guest.pop(&mut bytes);
    machine.tick();
    bytes[..count].to_vec()
}

#[test]
fn registers_keep_their_defined_bits_until_a_reset() {
    let machine = after(&[
        (ENABLE, 0xfd),
        (FIFO_CONTROL, 1),
        (LINE_CONTROL, 0x3f),
        (MODEM_CONTROL, 0xef),
        (DATA + 7, 0xa5),
    ]);
    let registers = || [1, 2, 3, 4, 5, 6, 7].map(|offset| machine.inb(DATA + offset));
    assert_eq!(registers(), [0x0d, 0xc1, 0x3f, 0x0f, 0x60, 0xb0, 0xa5]);
    machine.bus.reset(&machine);
    assert_eq!(registers(), [0, 1, 3, 0, 0x60, 0xb0, 0]);
}

#[test]
fn the_divisor_hides_the_first_two_registers() {
    let machine = after(&[(LINE_CONTROL, 0x83), (DATA, 12), (ENABLE, 3)]);
    assert_eq!((machine.inb(DATA), machine.inb(ENABLE)), (12, 3));
    machine.outb(LINE_CONTROL, 3);
    assert_eq!((machine.inb(ENABLE), take_output(&machine, 1)), (0, vec![]));
}

#[test]
fn the_empty_transmitter_interrupts_after_each_byte_until_its_cause_is_read() {
    let machine = after(&[(ENABLE, 2), (DATA, b'a'), (DATA, b'b')]);
    assert_eq!(machine.rises(4).len(), 3);
    assert_eq!((machine.inb(CAUSE), machine.inb(CAUSE), machine.line(4)), (2, 1, false));
    assert_eq!(take_output(&machine, 9), b"ab");
}

#[test]
fn a_full_far_end_keeps_the_transmitter_busy_and_loses_nothing_even_at_reset() {
    let machine = after(&[(ENABLE, 2)]);
    write(&machine, 0..200);
    assert_eq!((machine.inb(LINE_STATUS), machine.line(4)), (0, false));
    let mut output = [(); 3].map(|()| take_output(&machine, CABLE_CAPACITY)).concat();
    assert_eq!((machine.inb(LINE_STATUS), machine.line(4)), (0x60, true));
    write(&machine, 200..=255);
    write(&machine, 0..9);
    machine.bus.reset(&machine);
    output.extend([(); 2].map(|()| take_output(&machine, CABLE_CAPACITY)).concat());
    assert_eq!(output, Vec::from_iter((0..=255).chain(0..9)));
}

#[test]
fn received_data_interrupts_at_the_trigger_level() {
    for (control, level) in [(0x00, 1), (0x01, 1), (0x41, 4), (0x81, 8), (0xc1, 14)] {
        let machine = after(&[(FIFO_CONTROL, control), (ENABLE, 1)]);
        feed(&machine, &vec![7; level - 1]);
        assert!(!machine.line(4));
        feed(&machine, &[7]);
        assert_eq!((machine.line(4), machine.inb(CAUSE) & 0xf), (true, 4));
        machine.inb(DATA);
        assert!(!machine.line(4));
    }
}

#[test]
fn a_fifo_left_alone_for_four_characters_times_out() {
    let machine = after(&[
        (LINE_CONTROL, 0x83),
        (DATA, 12),
        (LINE_CONTROL, 3),
        (FIFO_CONTROL, 0xc1),
        (ENABLE, 1),
    ]);
    feed(&machine, b"ab");
    for byte in *b"ab" {
        machine.pass(4166 * MICROSECOND);
        assert!(!machine.line(4));
        machine.pass(MICROSECOND);
        assert_eq!((machine.line(4), machine.inb(CAUSE), machine.inb(DATA)), (true, 0xcc, byte));
    }
    machine.pass(SECOND);
    assert!(!machine.line(4));
}

#[test]
fn an_overrun_loses_the_new_byte_of_a_fifo_and_the_old_byte_without_one() {
    for (control, kept) in [(1, 0..16), (0, 16..17)] {
        let machine = after(&[LOOPBACK, (FIFO_CONTROL, control)]);
        write(&machine, 0..17);
        assert_eq!((machine.inb(LINE_STATUS), machine.inb(LINE_STATUS)), (0x63, 0x61));
        assert_eq!(read_all(&machine, DATA), Vec::from_iter(kept));
        assert_eq!(take_output(&machine, 1), []);
    }
}

#[test]
fn a_break_shows_when_its_character_reaches_the_front() {
    let machine = after(&[
        LOOPBACK,
        (FIFO_CONTROL, 1),
        (ENABLE, 4),
        (DATA, 9),
        (LINE_CONTROL, 0x43),
        (LINE_CONTROL, 3),
    ]);
    assert_eq!((machine.line(4), machine.inb(LINE_STATUS), machine.inb(DATA)), (false, 0xe1, 9));
    assert_eq!((machine.inb(CAUSE), machine.inb(LINE_STATUS), machine.inb(DATA)), (0xc6, 0xf1, 0));
    assert_eq!((machine.line(4), machine.inb(LINE_STATUS)), (false, 0x60));
}

#[test]
fn loopback_wires_the_modem_outputs_to_the_inputs() {
    let machine = after(&[LOOPBACK]);
    assert_eq!(machine.inb(MODEM_STATUS), 0x0b);
    for (control, status) in [(0x11, 0x22), (0x12, 0x13), (0x14, 0x41), (0x18, 0x8c), (0x18, 0x80)]
    {
        machine.outb(MODEM_CONTROL, control);
        assert_eq!(machine.inb(MODEM_STATUS), status);
    }
}

#[test]
fn causes_come_in_order_of_priority() {
    let machine = after(&[LOOPBACK, (DATA, 1), (DATA, 2), (ENABLE, 0xf)]);
    for (cause, remedy) in [(6, LINE_STATUS), (4, DATA), (2, ENABLE), (0, MODEM_STATUS)] {
        assert_eq!((machine.line(4), machine.inb(CAUSE)), (true, cause));
        machine.inb(remedy);
    }
    assert_eq!((machine.line(4), machine.inb(CAUSE)), (false, 1));
}

#[test]
fn clearing_or_switching_the_fifo_empties_it() {
    for control in [3, 0] {
        let machine = after(&[LOOPBACK, (FIFO_CONTROL, 1), (DATA, 1), (FIFO_CONTROL, control)]);
        assert_eq!(read_all(&machine, DATA), []);
    }
}

#[test]
fn zero_sends_a_fifo_at_a_time_without_end_and_null_sends_nothing() {
    let machine = after(&[(0x2fa, 1), (0x2f9, 1), (0x3ea, 1)]);
    for round in 1..4 {
        assert_eq!((read_all(&machine, 0x2f8), read_all(&machine, 0x3e8)), (vec![0; 16], vec![]));
        assert_eq!(machine.rises(3).len(), round);
        machine.pass(MILLISECOND);
    }
}

#[test]
fn with_flow_control_input_waits_for_rts() {
    let machine = Machine::new();
    machine.cables[1].to_guest.push(b"early");
    machine.tick();
    machine.outb(0x2ea, 7);
    assert_eq!(read_all(&machine, 0x2e8), []);
    machine.outb(0x2ec, 2);
    assert_eq!(read_all(&machine, 0x2e8), b"early");
}
