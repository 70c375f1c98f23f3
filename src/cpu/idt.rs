//! A CPU's interrupt descriptor table, which leads to the entries of `boot/vectors.S`.

use x86::irq::{DOUBLE_FAULT_VECTOR, MACHINE_CHECK_VECTOR, NONMASKABLE_INTERRUPT_VECTOR};
use x86_64::VirtAddr;
use x86_64::instructions::tables::lidt;
use x86_64::structures::DescriptorTablePointer;
use x86_64::structures::idt::{Entry, HandlerFunc};

pub const VECTORS: usize = 256;

/// These can come while the stack pointer is unusable.
pub const SEPARATE_STACKS: [u8; 3] =
    [NONMASKABLE_INTERRUPT_VECTOR, DOUBLE_FAULT_VECTOR, MACHINE_CHECK_VECTOR];

unsafe extern "C" {
    static vector_entries: [[u8; 16]; VECTORS];
}

#[repr(C, align(16))]
pub struct Idt([Entry<HandlerFunc>; VECTORS]);

impl Idt {
    pub fn new() -> Self {
        let mut gates = [Entry::missing(); VECTORS];
        for (vector, gate) in gates.iter_mut().enumerate() {
            let stack = (SEPARATE_STACKS.iter()).position(|&v| usize::from(v) == vector);
            // SAFETY: each entry is an interrupt handler, and each CPU's TSS provides the stacks.
            unsafe {
                let options = gate.set_handler_addr(VirtAddr::from_ptr(&vector_entries[vector]));
                if let Some(stack) = stack {
                    options.set_stack_index(stack as u16);
                }
            }
        }
        Self(gates)
    }

    pub fn load(&'static self) {
        let pointer = DescriptorTablePointer {
            limit: size_of::<Self>() as u16 - 1,
            base: VirtAddr::from_ptr(self),
        };
        // SAFETY: the table is complete and lives for ever.
        unsafe { lidt(&pointer) };
    }
}
