//! The two sides of a race between QEMU's threads.
//!
//! With `exits=COUNT` it waits for a key, and then checks the results of that many VM exits.
//! Otherwise it runs FXRSTOR until a key comes.

#![no_std]
#![no_main]

use core::arch::asm;

use bulkhead_guests::{boot, check_eq, console::COM1, cpu::cpuid, guest, println};

#[repr(C, align(16))]
struct FpuState([u8; 512]);

guest!(main);

fn main() {
    match boot::number("exits") {
        Some(count) => take_exits(count),
        None => restore_until_a_key(),
    }
}

fn take_exits(count: u64) {
    const HYPERVISOR_LEAF: u32 = 0x4000_0000;
    println!("waiting");
    COM1.receive();
    let signature = cpuid(HYPERVISOR_LEAF, 0).ebx;
    let same = (0..count).filter(|_| cpuid(HYPERVISOR_LEAF, 0).ebx == signature).count();
    check_eq!(same as u64, count);
}

fn restore_until_a_key() {
    /// Looking for a key takes an exit, which should be rare beside the FXRSTORs.
    const BATCH: usize = 10_000;
    let mut state = FpuState([0; _]);
    // SAFETY: the area has the size and the alignment that FXSAVE needs.
    unsafe { asm!("fxsave [{}]", in(reg) &raw mut state.0) };
    println!("restoring");
    while COM1.try_receive().is_none() {
        for _ in 0..BATCH {
            // SAFETY: this restores what FXSAVE stored, and the guest's code uses no FPU register.
            unsafe { asm!("fxrstor [{}]", in(reg) &raw const state.0) };
        }
        // On one thread, this gives the other CPU its turn.
        core::hint::spin_loop();
    }
}
