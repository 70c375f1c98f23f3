//! The physical interrupt controllers, and the first handling of an interrupt.

pub mod apic;
pub mod ioapic;
pub mod pic;

use bulkhead_hal::TIMER_VECTOR;

use crate::cpu::local;

/// The vectors below belong to exceptions.
pub const FIRST_INTERRUPT: u8 = 0x20;

/// Notes and ends an interrupt that the APIC has put in service.
#[inline]
pub fn dispatch(vector: u8) {
    let interrupts = &local::current().interrupts;
    interrupts.record(vector);
    match vector {
        apic::SPURIOUS_VECTOR => return,
        FIRST_INTERRUPT..TIMER_VECTOR => {
            // The APIC has no part in an 8259's interrupt, so an EOI would end another.
            if vector < pic::VECTORS.end && !apic::is_in_service(vector) {
                return;
            }
            ioapic::mask_if_level(vector);
            interrupts.set_pending(vector);
        }
        _ => {}
    }
    apic::eoi();
}
