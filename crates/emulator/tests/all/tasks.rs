//! Hardware task switches.

use bulkhead_emulator::{
    GateEvent, Stop, TaskSwitchCause as Cause, Unsupported,
    state::{
        CpuState, Exception, Register, Segment,
        SegmentRegister::{Cs, Ds, Fs, Gdtr, Ldtr, Ss, Tr},
        SegmentRights, gpr,
    },
    switch_task,
};
use x86_64::registers::{control::Cr0Flags, debug::Dr6Flags, rflags::RFlags};

use crate::fake::{CODE, DATA, DEVICE, Fake, PAGE, TABLES};

pub const GDT: u64 = DATA;
const OLD_TSS: u64 = DATA + 0x100;
/// Across a page boundary.
pub const NEW_TSS: u64 = DATA + PAGE - 0x30;
const STACK: u64 = 0x6000;
const ENTRY: u64 = 0x1800;

const KERNEL_CODE: u16 = 0x08;
const KERNEL_DATA: u16 = 0x10;
const OLD: u16 = 0x18;
pub const NEW: u16 = 0x20;
const SPARE: u16 = 0x28;

const FAR_CALL: &[u8] = &[0x9a, 0, 0, 0, 0, NEW as u8, 0];
const IRET: u8 = 0xcf;
const NESTED: u64 = RFlags::NESTED_TASK.bits();

fn describe(fake: &mut Fake, selector: u16, base: u64, limit: u64, rights: u64) {
    let descriptor = limit | base << 16 | rights << 40;
    fake.write(GDT + u64::from(selector), &descriptor.to_le_bytes());
}

fn is_busy(fake: &Fake, selector: u16) -> bool {
    fake.value(GDT + u64::from(selector) + 5, 1) & 2 != 0
}

fn set_field(fake: &mut Fake, offset: u64, value: impl Into<u64>) {
    fake.write(NEW_TSS + offset, &value.into().to_le_bytes()[..4]);
}

/// A running 32-bit task at a far call, and a second one that is ready to start.
pub fn two_tasks() -> Fake {
    let mut fake = Fake::new(32, FAR_CALL);
    fake.start_paging();
    fake.write(ENTRY, &[IRET]);
    (fake.segment(Gdtr).base, fake.segment(Gdtr).limit) = (GDT, 0x2f);
    describe(&mut fake, KERNEL_CODE, 0, 0xffff, 0xcf9a);
    describe(&mut fake, KERNEL_DATA, 0, 0xffff, 0xcf92);
    describe(&mut fake, OLD, OLD_TSS, 0x67, 0x8b);
    describe(&mut fake, NEW, NEW_TSS, 0x67, 0x89);
    for segment in &mut fake.cpu.segments[..6] {
        segment.selector = KERNEL_DATA;
    }
    fake.segment(Cs).selector = KERNEL_CODE;
    *fake.segment(Tr) = Segment {
        selector: OLD,
        base: OLD_TSS,
        limit: 0x67,
        rights: SegmentRights::from_bits_retain(0x8b),
    };
    fake.cpu.gprs[..8].copy_from_slice(&[1, 2, 3, 4, 5, 6, 7, 8]);
    fake.write(OLD_TSS + 0x1c, &TABLES.to_le_bytes());
    for (offset, value) in [(0x1c, TABLES), (0x20, ENTRY), (0x28, 0xaaaa_0001), (0x38, STACK)] {
        set_field(&mut fake, offset, value);
    }
    for (offset, selector) in [(0x4c, KERNEL_CODE), (0x50, KERNEL_DATA), (0x54, KERNEL_DATA)] {
        set_field(&mut fake, offset, selector);
    }
    fake
}

fn call(fake: &mut Fake) -> Result<(), Stop> {
    switch_task(fake, NEW, Cause::Call, GateEvent::None)
}

fn fault(vector: u8, selector: u16) -> Result<(), Stop> {
    Err(Exception::with_code(vector, selector.into()).into())
}

#[test]
fn a_call_nests_and_iret_returns_after_it() {
    let mut fake = two_tasks();
    fake.cpu.set(Register::Debug(7), 0x3ff);
    let before = fake.cpu.gprs;
    assert_eq!(call(&mut fake), Ok(()));
    assert_eq!((fake.rip(), fake.cpu.gprs[gpr::RAX]), (ENTRY, 0xaaaa_0001));
    assert_eq!((fake.segment(Tr).selector, fake.value(NEW_TSS, 2)), (NEW, OLD.into()));
    assert_eq!(fake.cpu.get(Register::Rflags), NESTED | 2);
    assert_eq!(fake.cpu.get(Register::Debug(7)), 0x2aa);
    assert_ne!(fake.cpu.get(Register::Cr0) & Cr0Flags::TASK_SWITCHED.bits(), 0);
    assert!(fake.segment(Fs).rights.contains(SegmentRights::UNUSABLE));
    assert!(is_busy(&fake, OLD) && is_busy(&fake, NEW));

    assert_eq!(switch_task(&mut fake, OLD, Cause::Iret, GateEvent::None), Ok(()));
    assert_eq!((fake.rip(), fake.cpu.gprs), (CODE + FAR_CALL.len() as u64, before));
    assert_eq!((fake.value(NEW_TSS + 0x20, 4), fake.value(NEW_TSS + 0x24, 4)), (ENTRY + 1, 2));
    assert!(is_busy(&fake, OLD) && !is_busy(&fake, NEW));
}

#[test]
fn a_jump_frees_the_old_task_and_leaves_no_link() {
    let mut fake = two_tasks();
    set_field(&mut fake, 0x1c, TABLES | 8);
    assert_eq!(switch_task(&mut fake, NEW, Cause::Jump, GateEvent::None), Ok(()));
    assert_eq!((fake.cpu.get(Register::Rflags), fake.value(NEW_TSS, 2)), (2, 0));
    assert_eq!(fake.cpu.get(Register::Cr3), TABLES | 8);
    assert!(!is_busy(&fake, OLD) && is_busy(&fake, NEW));
}

#[test]
fn a_gate_saves_where_its_event_resumes_and_pushes_the_error_code() {
    let resume = RFlags::RESUME_FLAG.bits();
    for (event, rip, flags, pushed) in [
        (GateEvent::External, CODE, 2, None),
        (GateEvent::Software { length: 2 }, CODE + 2, 2, None),
        (GateEvent::Exception(Exception::page_fault(0, 6)), CODE, resume | 2, Some(6)),
    ] {
        let mut fake = two_tasks();
        assert_eq!(switch_task(&mut fake, NEW, Cause::Gate, event), Ok(()));
        assert_eq!((fake.value(OLD_TSS + 0x20, 4), fake.value(OLD_TSS + 0x24, 4)), (rip, flags));
        let top = fake.cpu.gprs[gpr::RSP];
        assert_eq!((top == STACK - 4).then(|| fake.value(top, 4)), pushed);
    }
}

#[test]
fn an_error_code_is_not_pushed_to_a_device() {
    let mut fake = two_tasks();
    set_field(&mut fake, 0x38, DEVICE as u32 + 4);
    let event = GateEvent::Exception(Exception::GENERAL_PROTECTION);
    let outcome = switch_task(&mut fake, NEW, Cause::Gate, event);
    assert_eq!(outcome, Err(Unsupported::TableOutsideRam(DEVICE).into()));
    assert_eq!(fake.seen, []);
}

#[test]
fn a_16_bit_task_is_entered_and_left() {
    let mut fake = two_tasks();
    describe(&mut fake, NEW, NEW_TSS, 0x2b, 0x81);
    let (code, data) = (KERNEL_CODE, KERNEL_DATA);
    let slots = [ENTRY as u16, 0, 9, 0, 0, 0, STACK as u16, 0, 0, 0, 0, code, data, data, 0];
    fake.write(NEW_TSS + 0x0e, slots.map(u16::to_le_bytes).as_flattened());
    let event = GateEvent::Exception(Exception::with_code(13, 0x44));
    assert_eq!(switch_task(&mut fake, NEW, Cause::Gate, event), Ok(()));
    assert_eq!((fake.rip(), fake.cpu.gprs[gpr::RAX] as u16), (ENTRY, 9));
    assert_eq!(fake.value(fake.cpu.gprs[gpr::RSP], 2), 0x44);
    assert_eq!(switch_task(&mut fake, OLD, Cause::Iret, GateEvent::None), Ok(()));
    assert_eq!([0x0e, 0x1a].map(|at| fake.value(NEW_TSS + at, 2)), [ENTRY + 1, STACK - 2]);
    assert_eq!(fake.rip(), CODE);
}

#[test]
fn a_virtual_8086_task_gets_real_mode_segments() {
    let mut fake = two_tasks();
    set_field(&mut fake, 0x24, RFlags::VIRTUAL_8086_MODE.bits());
    set_field(&mut fake, 0x54, 0x1234u16);
    assert_eq!(call(&mut fake), Ok(()));
    let data = *fake.segment(Ds);
    assert_eq!((data.base, data.limit, data.rights.bits()), (0x12340, 0xffff, 0xf3));
    assert_eq!(fake.cpu.privilege(), 3);
}

#[test]
fn segments_come_from_the_new_tasks_ldt() {
    let mut fake = two_tasks();
    describe(&mut fake, SPARE, GDT + u64::from(KERNEL_DATA), 7, 0x82);
    set_field(&mut fake, 0x60, SPARE);
    set_field(&mut fake, 0x58, 4u16);
    assert_eq!(call(&mut fake), Ok(()));
    assert_eq!((fake.segment(Ldtr).limit, fake.segment(Fs).limit), (7, u32::MAX));
}

#[test]
fn a_bad_tss_faults_in_the_old_task_and_changes_nothing() {
    for (limit, rights, vector) in [
        (0x66, 0x89, Exception::INVALID_TSS),
        (0x67, 0x8b, Exception::PROTECTION_FAULT),
        (0x67, 0x09, Exception::NOT_PRESENT),
    ] {
        let mut fake = two_tasks();
        describe(&mut fake, NEW, NEW_TSS, limit, rights);
        let before = (fake.cpu.clone(), fake.bytes(DATA, 2 * PAGE as usize));
        assert_eq!(call(&mut fake), fault(vector, NEW));
        let outcome = switch_task(&mut fake, NEW, Cause::Gate, GateEvent::External);
        assert_eq!(outcome, fault(vector, NEW | 1));
        assert!(before == (fake.cpu.clone(), fake.bytes(DATA, 2 * PAGE as usize)));
    }
    let mut fake = two_tasks();
    fake.map(DATA + PAGE, 0);
    assert_eq!(call(&mut fake), Err(Exception::page_fault(DATA + PAGE, 0).into()));
    assert_eq!((fake.segment(Tr).selector, fake.value(OLD_TSS + 0x20, 4)), (OLD, 0));
    describe(&mut fake, NEW, DEVICE, 0x67, 0x89);
    assert_eq!(call(&mut fake), Err(Unsupported::TableOutsideRam(DEVICE).into()));
}

#[test]
fn a_bad_segment_faults_in_the_new_task() {
    for (offset, rights, vector) in [
        (0x4c, 0x92, Exception::INVALID_TSS),
        (0x4c, 0xfa, Exception::INVALID_TSS),
        (0x4c, 0x1a, Exception::NOT_PRESENT),
        (0x50, 0x90, Exception::INVALID_TSS),
        (0x50, 0x12, Exception::STACK_FAULT),
        (0x54, 0x98, Exception::INVALID_TSS),
        (0x60, 0x02, Exception::INVALID_TSS),
    ] {
        let mut fake = two_tasks();
        describe(&mut fake, SPARE, 0, 0xffff, rights);
        set_field(&mut fake, offset, SPARE);
        assert_eq!(call(&mut fake), fault(vector, SPARE), "{offset:#x} {rights:#x}");
        assert_eq!((fake.rip(), fake.segment(Tr).selector), (ENTRY, NEW));
        // Otherwise the CPU would refuse to enter the guest.
        assert_eq!(fake.segment(Cs).rights.privilege(), fake.segment(Ss).rights.privilege());
    }
}

#[test]
fn the_trap_bit_of_a_tss_gives_a_debug_exception() {
    let mut fake = two_tasks();
    set_field(&mut fake, 0x64, 1u16);
    assert_eq!(call(&mut fake), Err(Exception::debug(Dr6Flags::SWITCH.bits()).into()));
}
