//! Interrupts and exceptions of the hypervisor itself.
//!
//! Interrupts come only while a CPU idles, leaves a guest or admits them. A handler just notes the
//! vector in its CPU's [`Inbox`], and the VMM's loop does the work.

use core::arch::{asm, global_asm};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use bulkhead_vmm::host::{HostEvent, TIMER_VECTOR};
use x86::irq::{
    DEBUG_VECTOR, DOUBLE_FAULT_VECTOR, GENERAL_PROTECTION_FAULT_VECTOR, MACHINE_CHECK_VECTOR,
    NONMASKABLE_INTERRUPT_VECTOR,
};
use x86_64::VirtAddr;
use x86_64::instructions::tables::lidt;
use x86_64::registers::rflags::RFlags;
use x86_64::structures::DescriptorTablePointer;
use x86_64::structures::idt::{Entry, HandlerFunc};

use super::{apic, cpu, machine_check, msr, pci, termination};

/// The vectors below belong to exceptions, and the ones from here on to devices.
const FIRST_DEVICE: u8 = 0x20;
pub const SPURIOUS: u8 = 0xff;
const VECTORS: usize = 256;

/// These can come while the stack pointer is unusable.
pub const SEPARATE_STACKS: [u8; 3] =
    [NONMASKABLE_INTERRUPT_VECTOR, DOUBLE_FAULT_VECTOR, MACHINE_CHECK_VECTOR];

global_asm!(include_str!("../../boot/vectors.S"), handle = sym handle, options(att_syntax));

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
            // SAFETY: each entry is an interrupt handler, and `cpu::init` provides the stacks.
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

/// What has interrupted one CPU. Only that CPU changes the counts and the pending vectors, and
/// never from two handlers at once, so they take no locked instruction.
pub struct Inbox {
    counts: [AtomicU32; VECTORS],
    pending: [AtomicU64; VECTORS / 64],
    pub(super) machine_check: AtomicBool,
    pub(super) apic: apic::Loan,
}

impl Inbox {
    pub fn new() -> Self {
        Self {
            counts: [const { AtomicU32::new(0) }; VECTORS],
            pending: Default::default(),
            machine_check: AtomicBool::new(false),
            apic: apic::Loan::default(),
        }
    }

    pub fn count(&self, vector: u8) -> u32 {
        self.counts[usize::from(vector)].load(Relaxed)
    }

    #[inline]
    fn record(&self, vector: u8) {
        self.counts[usize::from(vector)].store(self.count(vector).wrapping_add(1), Relaxed);
    }

    #[inline]
    pub fn take_device_vector(&self) -> Option<u8> {
        self.pending.iter().enumerate().find_map(|(index, word)| {
            let bits = word.load(Relaxed);
            word.store(bits & bits.checked_sub(1)?, Relaxed);
            Some(index as u8 * 64 + bits.trailing_zeros() as u8)
        })
    }
}

#[inline]
pub fn take_event() -> Option<HostEvent> {
    let inbox = &cpu::current().inbox;
    let device = || inbox.take_device_vector().map(HostEvent::Device);
    match inbox.machine_check.load(Relaxed) {
        true => machine_check::take_record().or_else(device),
        false => device(),
    }
}

/// Notes and ends an interrupt that the APIC has put in service.
#[inline]
pub fn dispatch(vector: u8) {
    let inbox = &cpu::current().inbox;
    inbox.record(vector);
    match vector {
        SPURIOUS => return,
        FIRST_DEVICE..TIMER_VECTOR => {
            pci::mask_if_level(vector);
            let word = &inbox.pending[usize::from(vector / 64)];
            word.store(word.load(Relaxed) | 1 << (vector % 64), Relaxed);
        }
        _ => {}
    }
    apic::end_of_interrupt();
}

/// Handles an NMI, whether it came through the IDT or as an exit.
pub fn nmi() {
    termination::halt_if_ended();
    cpu::current().inbox.record(NONMASKABLE_INTERRUPT_VECTOR);
}

/// Handles a machine check that came as an exit.
pub fn machine_check() {
    cpu::current().inbox.record(MACHINE_CHECK_VECTOR);
    machine_check::handle(false);
}

/// Sleeps until an interrupt has been handled. STI takes effect only after HLT has begun, so one
/// that is already pending ends the sleep at once.
#[inline]
pub fn wait() {
    // SAFETY: the handlers change nothing but atomics, and preserve every register.
    unsafe { asm!("sti", "hlt", "cli") };
}

/// Handles the interrupt that is pending, if one is.
#[inline]
pub fn admit() {
    // SAFETY: as in `wait`.
    unsafe { asm!("sti", "nop", "cli") };
}

#[repr(C)]
pub struct Frame {
    pub vector: u64,
    /// A copy of the vector, for those that have none.
    pub error_code: u64,
    pub rip: u64,
    cs: u64,
    rflags: u64,
    pub rsp: u64,
}

extern "C" fn handle(frame: &mut Frame) {
    match frame.vector as u8 {
        vector @ FIRST_DEVICE.. => dispatch(vector),
        NONMASKABLE_INTERRUPT_VECTOR => {
            nmi();
            crate::guest::on_nmi();
        }
        vector if apic::left_by_guest(vector) => dispatch(vector),
        MACHINE_CHECK_VECTOR => {
            cpu::current().inbox.record(MACHINE_CHECK_VECTOR);
            machine_check::handle(true);
        }
        // QEMU leaves a guest's breakpoints armed after an exit.
        DEBUG_VECTOR => frame.rflags |= RFlags::RESUME_FLAG.bits(),
        GENERAL_PROTECTION_FAULT_VECTOR if msr::recover(&mut frame.rip) => {}
        _ => termination::exception(frame),
    }
}
