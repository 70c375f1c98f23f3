//! The interrupt table, which all CPUs share.
//!
//! Every arrival is counted. A vector with no handler gets the default: an NMI nothing more, an
//! interrupt its EOI at the local APIC, and an exception ends a [`fault::catch`] or else the guest.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

use crate::{apic, check_eq, cpu, fault, percpu, time};

pub const NMI: u8 = 2;
const FIRST_INTERRUPT: u8 = 32;
const WITH_ERROR_CODE: u32 = 1 << 8 | 0b1_1111 << 10 | 1 << 17 | 1 << 21 | 0b11 << 29;

core::arch::global_asm!(
    include_str!("interrupts.s"),
    with_error_code = const WITH_ERROR_CODE,
    dispatch = sym dispatch,
    options(att_syntax),
);

unsafe extern "C" {
    safe static interrupt_entries: [[u8; 16]; 256];
}

/// The interrupted state. A handler may change it.
#[derive(Debug)]
#[repr(C)]
pub struct Frame {
    pub rax: u64,
    pub rcx: u64,
    pub rdx: u64,
    pub rbx: u64,
    pub rbp: u64,
    pub rsi: u64,
    pub rdi: u64,
    pub r8_to_r15: [u64; 8],
    pub vector: u64,
    pub error_code: u64,
    pub rip: u64,
    pub cs: u64,
    pub rflags: u64,
    pub rsp: u64,
    pub ss: u64,
}

pub type Handler = fn(&mut Frame);

static TABLE: [[AtomicU64; 2]; 256] = [const { [const { AtomicU64::new(0) }; _] }; _];
static HANDLERS: [AtomicU64; 256] = [const { AtomicU64::new(0) }; _];
static COUNTS: [AtomicU32; 256] = [const { AtomicU32::new(0) }; _];

/// The handler sends its own EOI.
pub fn set_handler(vector: u8, handler: Handler) {
    HANDLERS[usize::from(vector)].store(handler as usize as u64, SeqCst);
}

pub fn clear_handler(vector: u8) {
    HANDLERS[usize::from(vector)].store(0, SeqCst);
}

/// How often `vector` has arrived, on any CPU. The count rises after the handler has run.
pub fn count(vector: u8) -> u32 {
    COUNTS[usize::from(vector)].load(SeqCst)
}

pub fn clear_counts() {
    COUNTS.iter().for_each(|count| count.store(0, SeqCst));
}

/// Lets interrupts in until `vector` has come `total` times in all, and checks that it came no more.
#[track_caller]
pub fn expect(vector: u8, total: u32) {
    cpu::enable_interrupts();
    _ = time::eventually(|| count(vector) >= total);
    cpu::disable_interrupts();
    check_eq!(count(vector), total);
}

/// Points a vector straight at code that ends in `iretq`. Any ring may use the gate.
pub fn set_gate(vector: u8, entry: u64) {
    set_gate_in(vector, percpu::KERNEL_CODE, entry);
}

/// Like [`set_gate`], but the code runs in ring 3, and so on the stack of what it interrupts.
pub fn set_ring3_gate(vector: u8, entry: u64) {
    set_gate_in(vector, percpu::USER_CODE, entry);
}

fn set_gate_in(vector: u8, segment: u64, entry: u64) {
    const USER_INTERRUPT_GATE: u64 = 0xee << 40;
    let gate = USER_INTERRUPT_GATE | entry >> 16 << 48 | segment << 16 | entry & 0xffff;
    TABLE[usize::from(vector)][0].store(gate, SeqCst);
}

pub(crate) fn fill_table() {
    for (vector, entry) in (0..=u8::MAX).zip(&interrupt_entries) {
        set_gate(vector, entry.as_ptr() as u64);
    }
}

pub(crate) fn load_table() {
    set_table(TABLE.as_ptr() as u64, size_of_val(&TABLE) as u16 - 1);
}

pub(crate) fn set_table(base: u64, limit: u16) {
    let pointer = u128::from(base) << 16 | u128::from(limit);
    // SAFETY: a bad table only ends the guest.
    unsafe { core::arch::asm!("lidt [{}]", in(reg) &pointer) };
}

extern "C" fn dispatch(frame: &mut Frame) {
    let vector = frame.vector as u8;
    // SAFETY: the table holds handlers and zeros, and zero is `None`.
    let handler = unsafe {
        core::mem::transmute::<u64, Option<Handler>>(HANDLERS[usize::from(vector)].load(SeqCst))
    };
    match (handler, vector) {
        (Some(handler), _) => handler(frame),
        (None, NMI | apic::SPURIOUS_VECTOR) => {}
        (None, ..FIRST_INTERRUPT | fault::LEAVE_RING3) => fault::unwind(frame),
        (None, _) => apic::end_of_interrupt(),
    }
    COUNTS[usize::from(vector)].fetch_add(1, SeqCst);
}
