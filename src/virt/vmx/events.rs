//! The event that the next entry delivers, and what blocks others (SDM volume 3, section 27.6).

use bitflags::bitflags;
use bulkhead_hal::{Event, PendingEvents};
use x86::irq::{BREAKPOINT_VECTOR, DEBUG_VECTOR, OVERFLOW_VECTOR};
use x86_64::registers::rflags::RFlags;

use super::vmcs::{self, control, guest, ro};
use crate::virt::common::event;

/// The kinds of event that only VMX tells apart: INT1, and INT3 or INTO.
pub const PRIVILEGED_SOFTWARE_EXCEPTION: u32 = 5 << 8;
const SOFTWARE_EXCEPTION: u32 = 6 << 8;

bitflags! {
    /// The interruptibility state.
    #[derive(Clone, Copy)]
    pub struct Blocking: u64 {
        const STI = 1 << 0;
        const MOV_SS = 1 << 1;
        const SHADOW = Self::STI.bits() | Self::MOV_SS.bits();
        const NMI = 1 << 3;
    }
}

impl Blocking {
    #[inline(always)]
    pub fn read() -> Self {
        Self::from_bits_retain(vmcs::read(guest::INTERRUPTIBILITY_STATE))
    }

    pub fn apply(self, on: bool) {
        vmcs::set_bits(guest::INTERRUPTIBILITY_STATE, self.bits(), on);
    }
}

#[inline]
pub fn queue(event: Event) {
    let (mut word, error_code) = event::encode(event);
    if let Some(code) = error_code {
        vmcs::write(control::VMENTRY_EXCEPTION_ERR_CODE, code);
    }
    if let Event::Software { vector, length } = event {
        vmcs::write(control::VMENTRY_INSTRUCTION_LEN, length);
        word |= match (vector, length) {
            (DEBUG_VECTOR, 1) => PRIVILEGED_SOFTWARE_EXCEPTION,
            (BREAKPOINT_VECTOR | OVERFLOW_VECTOR, 1) => SOFTWARE_EXCEPTION,
            _ => 0,
        };
    }
    vmcs::write(control::VMENTRY_INTERRUPTION_INFO_FIELD, word);
}

pub fn take() -> Option<Event> {
    let fields = [
        control::VMENTRY_INTERRUPTION_INFO_FIELD,
        control::VMENTRY_EXCEPTION_ERR_CODE,
        control::VMENTRY_INSTRUCTION_LEN,
    ];
    let event = read(fields)?;
    vmcs::write(control::VMENTRY_INTERRUPTION_INFO_FIELD, 0u32);
    Some(event)
}

/// Queues the event whose delivery this exit interrupted, and says whether there was one. Only
/// nested faults, exceptions and task switches can do that (SDM volume 3, section 28.2.4).
#[inline(always)]
pub fn requeue_interrupted() -> bool {
    let interrupted = is_valid(ro::IDT_VECTORING_INFO);
    if interrupted {
        requeue();
    }
    interrupted
}

#[cold]
fn requeue() {
    let fields = [ro::IDT_VECTORING_INFO, ro::IDT_VECTORING_ERR_CODE, ro::VMEXIT_INSTRUCTION_LEN];
    if let Some(event) = read(fields) {
        // The delivery that had begun blocked NMIs, and an entry cannot inject a blocked one.
        if event == Event::Nmi {
            Blocking::NMI.apply(false);
        }
        queue(event);
    }
}

#[inline(always)]
fn is_valid(field: u32) -> bool {
    vmcs::read(field) as u32 & event::VALID != 0
}

fn read([word, error_code, length]: [u32; 3]) -> Option<Event> {
    if !is_valid(word) {
        return None;
    }
    event::decode(vmcs::read(word) as u32, vmcs::read(error_code) as u32, vmcs::read(length) as u8)
}

#[inline]
pub fn acceptable() -> PendingEvents {
    let blocking = Blocking::read();
    let mut events = PendingEvents::empty();
    if !blocking.intersects(Blocking::SHADOW) && !is_valid(control::VMENTRY_INTERRUPTION_INFO_FIELD)
    {
        events.set(PendingEvents::NMI, !blocking.contains(Blocking::NMI));
        events.set(PendingEvents::INTERRUPT, interrupts_are_enabled());
    }
    events
}

#[inline]
pub fn interrupts_are_enabled() -> bool {
    vmcs::read(guest::RFLAGS) & RFlags::INTERRUPT_FLAG.bits() != 0
}

/// Leaves the guest active, with nothing queued, pending or blocked.
pub fn clear_all() {
    for field in [
        control::VMENTRY_INTERRUPTION_INFO_FIELD,
        guest::INTERRUPTIBILITY_STATE,
        guest::ACTIVITY_STATE,
        guest::PENDING_DBG_EXCEPTIONS,
        guest::IA32_DEBUGCTL_FULL,
        guest::INTERRUPT_STATUS,
    ] {
        vmcs::write(field, 0u64);
    }
}
