//! Access to the current VMCS.
//!
//! Fields are read when they are needed and never cached wholesale. Callers name only fields that
//! this CPU has, and only while a vCPU is bound, so the instructions' status goes unchecked.

use core::arch::asm;

pub use x86::vmx::vmcs::{control, guest, host, ro};

#[inline(always)]
pub(super) fn read(field: u32) -> u64 {
    let value;
    // SAFETY: VMREAD changes only its destination and the flags.
    unsafe {
        asm!("vmread {}, {}", lateout(reg) value, in(reg) u64::from(field), options(nomem, nostack))
    };
    value
}

/// This module's parent upholds what keeps the hypervisor safe: the host state and the addresses
/// of the control structures.
#[inline(always)]
pub(super) fn write(field: u32, value: impl Into<u64>) {
    // SAFETY: VMWRITE changes only the VMCS, which has no effect until the next entry.
    unsafe {
        asm!("vmwrite {}, {}", in(reg) u64::from(field), in(reg) value.into(), options(nomem, nostack))
    };
}

/// Sets or clears bits of a field.
pub(super) fn set_bits(field: u32, bits: u64, on: bool) {
    write(field, if on { read(field) | bits } else { read(field) & !bits });
}
