//! The word that describes an event, which has the same layout in VMX and SVM.

use bulkhead_hal::Event;
use bulkhead_types::cpu_state::Exception;
use x86::irq::{
    ALIGNMENT_CHECK_VECTOR, BREAKPOINT_VECTOR, DEBUG_VECTOR, MACHINE_CHECK_VECTOR,
    NONMASKABLE_INTERRUPT_VECTOR,
};

pub const VALID: u32 = 1 << 31;
const HAS_ERROR_CODE: u32 = 1 << 11;

pub const KIND: u32 = 7 << 8;
const INTERRUPT: u32 = 0 << 8;
pub const NMI: u32 = 2 << 8;
const EXCEPTION: u32 = 3 << 8;
const SOFTWARE_INTERRUPT: u32 = 4 << 8;

/// The word for an event, and its error code.
#[inline]
pub fn encode(event: Event) -> (u32, Option<u32>) {
    let (kind, vector, code) = match event {
        Event::Interrupt(vector) => (INTERRUPT, vector, None),
        Event::Nmi => (NMI, NONMASKABLE_INTERRUPT_VECTOR, None),
        Event::Exception(exception) => (EXCEPTION, exception.vector, exception.error_code),
        Event::Software { vector, .. } => (SOFTWARE_INTERRUPT, vector, None),
    };
    (VALID | kind | u32::from(vector) | code.map_or(0, |_| HAS_ERROR_CODE), code)
}

/// The event that a word describes. `length` is that of the instruction behind a software event.
pub fn decode(word: u32, error_code: u32, length: u8) -> Option<Event> {
    let vector = word as u8;
    (word & VALID != 0).then_some(match word & KIND {
        INTERRUPT => Event::Interrupt(vector),
        NMI => Event::Nmi,
        EXCEPTION if word & HAS_ERROR_CODE != 0 => {
            Event::Exception(Exception::with_code(vector, error_code))
        }
        EXCEPTION => Event::Exception(Exception::plain(vector)),
        _ => Event::Software { vector, length },
    })
}

/// The exceptions that exit, one bit for each vector.
///
/// #DB and #AC always do: a guest can make either raise itself for ever, with no instruction
/// boundary at which an interrupt could take the CPU back.
pub fn intercepted_exceptions(debugger_attached: bool) -> u32 {
    1 << DEBUG_VECTOR
        | 1 << ALIGNMENT_CHECK_VECTOR
        | 1 << MACHINE_CHECK_VECTOR
        | u32::from(debugger_attached) << BREAKPOINT_VECTOR
}
