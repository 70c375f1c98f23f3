//! An instruction that waits for a device goes on as it began, whatever happens to RAM meanwhile.

use bulkhead_emulator::{
    Stop, emulate_mmio,
    state::{
        Exception,
        gpr::{RAX, RBX, RDI, RSI, RSP},
    },
};

use crate::fake::{CODE, DATA, DEVICE, Fake, PAGE, Seen};

fn slow_machine(code: &[u8], registers: &[(usize, u64)]) -> Fake {
    let mut fake = Fake::new(64, code);
    fake.slow = true;
    for &(index, value) in registers {
        fake.cpu.gprs[index] = value;
    }
    fake
}

/// Runs the instruction that exited at `DEVICE` to its end, with `meanwhile` during each wait.
fn finish(fake: &mut Fake, write: bool, mut meanwhile: impl FnMut(&mut Fake)) {
    loop {
        match fake.attempt(|fake| emulate_mmio(fake, DEVICE, write)) {
            Err(Stop::Pending) => meanwhile(fake),
            outcome => return assert_eq!(outcome, Ok(())),
        }
    }
}

#[test]
fn an_operand_may_be_the_page_table_entry_that_the_instruction_marks() {
    // push qword [rbx]
    let mut fake = slow_machine(&[0xff, 0x33], &[(RSP, DEVICE + 8)]);
    let entry = *fake.entries(DEVICE).last().unwrap();
    fake.cpu.gprs[RBX] = entry;
    finish(&mut fake, true, |_| {});
    assert_eq!(fake.seen, [Seen::Write(DEVICE, 8, fake.entry(entry))]);
}

#[test]
fn a_source_that_keeps_changing_is_written_once_and_whole() {
    // movsq, to the last byte of RAM and seven of a device
    let mut fake = slow_machine(&[0x48, 0xa5], &[(RSI, DATA), (RDI, DEVICE - 1)]);
    fake.write(DATA, &[0x11; 8]);
    finish(&mut fake, true, |fake| fake.write(DATA, &[fake.bytes(DATA, 1)[0] + 1; 8]));
    assert_eq!(fake.bytes(DEVICE - 1, 8), [0x11; 8]);
    assert_eq!(fake.seen.len(), 3);
}

#[test]
fn an_instruction_ends_though_its_pages_are_unmapped() {
    let (load, store, add) = ([0x8b, 0x03], [0x89, 0x03], [0x01, 0x03]); // eax and [rbx]
    for (code, accesses, register, device) in [(load, 1, 5, 5), (store, 1, 2, 2), (add, 2, 2, 7)] {
        let mut fake = slow_machine(&code, &[(RBX, DEVICE), (RAX, 2)]);
        fake.write(DEVICE, &[5]);
        finish(&mut fake, code == store, |fake| {
            fake.map(CODE, 0);
            fake.map(DEVICE, 0);
        });
        assert_eq!((fake.rip(), fake.seen.len()), (CODE + 2, accesses));
        assert_eq!((fake.cpu.gprs[RAX], fake.value(DEVICE, 4)), (register, device));
    }
}

#[test]
fn a_stack_that_faults_keeps_the_device_from_being_read() {
    let (push, call) = ([0xff, 0x33], [0xff, 0x13]); // qword [rbx]
    for code in [push, call] {
        let mut fake = slow_machine(&code, &[(RBX, DEVICE), (RSP, DATA + PAGE)]);
        fake.map(DATA, 0);
        assert_eq!(fake.fault().vector, Exception::PAGE_FAULT);
        assert_eq!(fake.seen, []);
    }
}
