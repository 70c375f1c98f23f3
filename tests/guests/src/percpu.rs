//! Each CPU's stacks and task state, and the descriptor table that all share.

use core::arch::asm;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

/// The boot CPU has slot 0, and every other the slot after its APIC ID.
pub const SLOTS: usize = 17;

pub const KERNEL_CODE: u64 = 0x08;
pub const KERNEL_DATA: u64 = 0x10;
pub const USER_CODE: u64 = 0x18 | 3;
pub const USER_DATA: u64 = 0x20 | 3;
pub const CODE32: u64 = 0x28;
const FIRST_TASK_STATE: usize = 6;

pub static GDT: [AtomicU64; FIRST_TASK_STATE + 2 * SLOTS] = {
    let mut table = [const { AtomicU64::new(0) }; _];
    table[KERNEL_CODE as usize / 8] = AtomicU64::new(0x00af_9b00_0000_ffff);
    table[KERNEL_DATA as usize / 8] = AtomicU64::new(0x00cf_9300_0000_ffff);
    table[USER_CODE as usize / 8] = AtomicU64::new(0x00af_fb00_0000_ffff);
    table[USER_DATA as usize / 8] = AtomicU64::new(0x00cf_f300_0000_ffff);
    table[CODE32 as usize / 8] = AtomicU64::new(0x00cf_9b00_0000_ffff);
    table
};

#[repr(C, align(16))]
pub struct Stacks {
    /// For interrupts that arrive in ring 3.
    entry: [u8; 8 << 10],
    main: [u8; 56 << 10],
}

pub static mut STACKS: [Stacks; SLOTS] = [const { Stacks { entry: [0; _], main: [0; _] } }; _];

static TASK_STATES: [[AtomicU32; 26]; SLOTS] = [const { [const { AtomicU32::new(0) }; _] }; _];

/// Found from the stack pointer, so that it works in any ring and leaves GS to the tests.
pub fn slot() -> usize {
    let on_stack = 0u8;
    (&raw const on_stack as usize - &raw const STACKS as usize) / size_of::<Stacks>()
}

pub fn load_task_state() {
    const AVAILABLE_TASK_STATE: u64 = 0x89 << 40;
    const RSP0: usize = 1;
    let (slot, index) = (slot(), FIRST_TASK_STATE + 2 * slot());
    let state = &TASK_STATES[slot];
    let entry_stack = &raw const STACKS as usize
        + slot * size_of::<Stacks>()
        + core::mem::offset_of!(Stacks, main);
    state[RSP0].store(entry_stack as u32, SeqCst);
    let (base, limit) = (state.as_ptr() as u64, size_of_val(state) as u64 - 1);
    GDT[index]
        .store(AVAILABLE_TASK_STATE | base >> 24 << 56 | (base & 0xff_ffff) << 16 | limit, SeqCst);
    // SAFETY: the descriptor has just been made, for a task state that only this CPU uses.
    unsafe { asm!("ltr {:x}", in(reg) index * 8) };
}
