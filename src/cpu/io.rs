//! One access of a given width to a port or to memory.
//!
//! These are instructions and not volatile accesses, because guests make unaligned ones, and AMD's
//! ECAM works only through the accumulator.

use core::arch::asm;

use bulkhead_types::{Space, Width};

/// # Safety
/// The address is that of a port, or is mapped, and reading it disturbs nothing of the hypervisor's.
pub unsafe fn read(space: Space, address: u64, width: Width) -> u64 {
    let mut value = 0;
    macro_rules! load {
            ($instruction:literal) => {
                // SAFETY: the caller vouches for the address.
                unsafe { asm!($instruction, inout("rax") value, in("rdx") address, options(nostack)) }
            };
        }
    match (space, width) {
        (Space::Port, Width::Byte) => load!("in al, dx"),
        (Space::Port, Width::Word) => load!("in ax, dx"),
        (Space::Port, _) => load!("in eax, dx"),
        (Space::Mmio, Width::Byte) => load!("mov al, [rdx]"),
        (Space::Mmio, Width::Word) => load!("mov ax, [rdx]"),
        (Space::Mmio, Width::Dword) => load!("mov eax, [rdx]"),
        (Space::Mmio, Width::Qword) => load!("mov rax, [rdx]"),
    }
    value
}

/// # Safety
/// As for [`read`], and any DMA that this starts stays out of the hypervisor's memory.
pub unsafe fn write(space: Space, address: u64, width: Width, value: u64) {
    macro_rules! store {
            ($instruction:literal) => {
                // SAFETY: the caller vouches for the address and the effect.
                unsafe { asm!($instruction, in("rax") value, in("rdx") address, options(nostack)) }
            };
        }
    match (space, width) {
        (Space::Port, Width::Byte) => store!("out dx, al"),
        (Space::Port, Width::Word) => store!("out dx, ax"),
        (Space::Port, _) => store!("out dx, eax"),
        (Space::Mmio, Width::Byte) => store!("mov [rdx], al"),
        (Space::Mmio, Width::Word) => store!("mov [rdx], ax"),
        (Space::Mmio, Width::Dword) => store!("mov [rdx], eax"),
        (Space::Mmio, Width::Qword) => store!("mov [rdx], rax"),
    }
}
