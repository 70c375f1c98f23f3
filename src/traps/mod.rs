//! What the hypervisor does with its own interrupts, NMIs and exceptions.

pub mod machine_check;

use core::arch::global_asm;
use core::sync::atomic::Ordering::Relaxed;

use bulkhead_hal::HostEvent;
use x86::irq::{
    DEBUG_VECTOR, EXCEPTIONS, GENERAL_PROTECTION_FAULT_VECTOR, MACHINE_CHECK_VECTOR,
    NONMASKABLE_INTERRUPT_VECTOR,
};
use x86_64::registers::{control::Cr2, rflags::RFlags};

use crate::cpu::{local, msr, stop};
use crate::irq::{self, FIRST_INTERRUPT, apic};
use crate::memory::image;

global_asm!(include_str!("../../boot/vectors.S"), handle = sym handle, options(att_syntax));

#[inline]
pub fn take_event() -> Option<HostEvent> {
    let this = local::current();
    if this.has_machine_check.load(Relaxed)
        && let Some(record) = machine_check::take_record()
    {
        return Some(record);
    }
    this.interrupts.take_pending().map(HostEvent::Device)
}

/// Handles an NMI, whether it came through the IDT or as a VM exit.
pub fn nmi() {
    stop::halt_if_ended();
    local::current().interrupts.record(NONMASKABLE_INTERRUPT_VECTOR);
}

#[repr(C)]
struct Frame {
    vector: u64,
    /// A copy of the vector, for those that have none.
    error_code: u64,
    rip: u64,
    cs: u64,
    rflags: u64,
    rsp: u64,
}

extern "C" fn handle(frame: &mut Frame) {
    let this = local::current();
    match frame.vector as u8 {
        vector @ FIRST_INTERRUPT.. => irq::dispatch(vector),
        NONMASKABLE_INTERRUPT_VECTOR => {
            nmi();
            if let Some(on_nmi) = this.on_nmi.get() {
                on_nmi();
            }
        }
        vector if apic::left_by_guest(vector) => irq::dispatch(vector),
        MACHINE_CHECK_VECTOR => _ = machine_check::handle(false),
        DEBUG_VECTOR if this.ignores_debug_traps.load(Relaxed) => {
            frame.rflags |= RFlags::RESUME_FLAG.bits()
        }
        GENERAL_PROTECTION_FAULT_VECTOR if msr::recover(&mut frame.rip) => {}
        _ => exception(frame),
    }
}

fn exception(frame: &Frame) -> ! {
    let address = Cr2::read_raw();
    let overflowed = local::guard_pages(local::block()).any(|guard| guard.contains(&address));
    panic!(
        "{} at offset {:#x}{}: error code {:#x}, CR2 {address:#x}, RSP {:#x}",
        EXCEPTIONS[frame.vector as usize].mnemonic,
        frame.rip.wrapping_sub(image::whole().start),
        if overflowed { ", stack overflow" } else { "" },
        frame.error_code,
        frame.rsp,
    )
}
