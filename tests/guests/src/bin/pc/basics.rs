//! Memory, the bus, and what a VM has no right to.

use bulkhead_guests::check::Beneath;
use bulkhead_guests::cpu::{hypercall, inb, inl, inw, outl, peek, poke, rdmsr, wrmsr};
use bulkhead_guests::fault::{Fault, catch, in_ring3};
use bulkhead_guests::{boot, check, check_eq};

const ZERO_ADDRESS: u64 = 0xd000_0000;
const NULL_PORT: u16 = 0x2e0;

fn end_of_ram() -> u64 {
    boot::ram().map(|range| range.end).max().expect("some RAM")
}

pub fn ram_starts_zeroed() {
    let dirty = (boot::first_free_page()..end_of_ram())
        .step_by(8)
        .find(|&address| peek::<u64>(address) != 0);
    check_eq!(dirty, None);
}

pub fn the_loader_hands_over_modules_and_a_memory_map() {
    check_eq!(Some(end_of_ram()), boot::number("ram"));
    check!(boot::modules().eq([("a note", &b"for the guest"[..])]));
}

pub fn unclaimed_accesses_read_ones_and_drop_writes() {
    for port in [0x80, 0x1234, 0xfffc] {
        outl(port, 0);
        check_eq!((inb(port), inw(port), inl(port)), (u8::MAX, u16::MAX, u32::MAX));
    }
    for address in [end_of_ram(), 0x9000_0000, ZERO_ADDRESS + 0x1000, 0x1_8000_0000] {
        poke(address, 0u64);
        check_eq!((peek(address), peek(address), peek(address)), (u8::MAX, u32::MAX, u64::MAX));
    }
}

pub fn null_reads_ones_and_zero_reads_zeros() {
    outl(NULL_PORT, 5);
    check_eq!(inl(NULL_PORT), u32::MAX);
    poke(ZERO_ADDRESS + 0xff8, u64::MAX);
    check_eq!((peek(ZERO_ADDRESS), peek(ZERO_ADDRESS + 0xff8)), (0u8, 0u64));
}

pub fn an_unknown_msr_faults() {
    // Inside each range of the MSR bitmaps, and outside all of them.
    for msr in [0x1fff, 0xc000_1fff, 0xc001_1fff, 0x1234_5678] {
        check_eq!((msr, catch(|| rdmsr(msr))), (msr, Err(Fault::GENERAL_PROTECTION)));
        check_eq!((msr, catch(|| wrmsr(msr, 0))), (msr, Err(Fault::GENERAL_PROTECTION)));
    }
}

pub fn vmcall_is_an_invalid_opcode_in_every_ring() {
    const GET_API_VERSION: u64 = 0x8000_0000;
    check_eq!(catch(|| hypercall(GET_API_VERSION, 0, 0)), Err(Fault::INVALID_OPCODE));
    if !Beneath::KvmOnAmd.skips("VMCALL in ring 3") {
        check_eq!(in_ring3(|| hypercall(GET_API_VERSION, 0, 0)), Err(Fault::INVALID_OPCODE));
    }
}
