//! A CPU that, like Bochs, can deliver a virtual interrupt to a guest that has interrupts off.

use std::sync::atomic::Ordering::SeqCst;

use bulkhead_emulator::state::{Register, Segment, SegmentRegister, gpr::RSP};
use bulkhead_scenario::VmKind::PreLaunched;
use bulkhead_vmm::arch::Capabilities;

use crate::fake::{Rig, config};

const VECTOR: u64 = 0x40;
/// The words of the APIC page whose lowest bit is that vector's.
const ISR: usize = 0x120 / 4;
const IRR: usize = 0x220 / 4;
const TABLE: u64 = 0x4000;
const FRAME: u64 = 0x5000;
const CODE: u16 = 0x10;
const INTERRUPTED: u64 = 0x7777;
const OFF: u64 = 0x2;
const ON: u64 = 0x202;

/// Puts a guest `progress` bytes into its handler, above a frame with these flags, and has the host
/// interrupt it. Gives its stack pointer if the delivery was undone.
fn interrupt(long_mode: bool, flags: u64, progress: u64) -> Option<u64> {
    let mut rig = Rig::new([config("guest", PreLaunched, &[0])]);
    rig.backend
        .more
        .set(Capabilities::VIRTUAL_INTERRUPTS | Capabilities::FALSE_DELIVERIES)
        .unwrap();
    rig.wrmsr((0, 0), 0x1b, 0xfee0_0c00).unwrap();

    let frame = [INTERRUPTED, CODE.into(), flags, 0x6000];
    let (handler, mode) = if long_mode {
        rig.poke(0, 0x1000, &0x2003_u64);
        rig.poke(0, 0x2000, &0x3003_u64);
        rig.poke(0, 0x3000, &0x83_u64);
        rig.poke(0, TABLE + VECTOR * 16, &[0x4567, CODE, 0x8e00, 0x8123, 0xfffe, 0xffff, 0, 0]);
        rig.poke(0, FRAME, &frame);
        (0xffff_fffe_8123_4567, [0x8000_0001, 0x1000, 0x20, 0x500])
    } else {
        rig.poke(0, TABLE + VECTOR * 8, &[0x4567, CODE, 0x8e00, 0x8123]);
        rig.poke(0, FRAME, &frame.map(|word| word as u32));
        (0x8123_4567, [1, 0, 0, 0])
    };
    let handle = rig.guest((0, 0));
    let page = {
        use Register::*;
        let guest = &mut *handle.borrow_mut();
        guest.registers.extend([Cr0, Cr3, Cr4, Efer].into_iter().zip(mode));
        guest.registers.insert(Rip, handler + progress);
        guest.general[RSP] = FRAME;
        guest
            .segments
            .insert(SegmentRegister::Cs, Segment { selector: CODE, ..Segment::default() });
        guest.segments.insert(SegmentRegister::Idtr, Segment { base: TABLE, ..Segment::default() });
        guest.apic_page.clone().unwrap()
    };
    page.0[ISR].store(1, SeqCst);
    rig.turn();

    let guest = handle.borrow();
    let state = [ISR, IRR].map(|word| page.0[word].load(SeqCst));
    let is_undone = guest.registers[&Register::Rip] == INTERRUPTED;
    assert_eq!(state, if is_undone { [0, 1] } else { [1, 0] });
    is_undone.then_some(guest.general[RSP])
}

#[test]
fn a_delivery_with_interrupts_off_is_undone() {
    assert_eq!(interrupt(true, OFF, 0), Some(0x6000));
    assert_eq!(interrupt(false, OFF, 0), Some(FRAME + 12));
}

#[test]
fn a_true_delivery_and_a_handler_under_way_are_left_alone() {
    for long_mode in [true, false] {
        assert_eq!(interrupt(long_mode, ON, 0), None);
        assert_eq!(interrupt(long_mode, OFF, 1), None);
    }
}
