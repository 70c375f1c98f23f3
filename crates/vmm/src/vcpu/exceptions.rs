//! Raises exceptions in the guest.

use core::fmt;

use bulkhead_hal::{BoundVcpu, Event};
use bulkhead_types::cpu_state::{Exception, Register};
use log::Level;
use x86::irq::{
    DIVIDE_ERROR_VECTOR, DOUBLE_FAULT_VECTOR, GENERAL_PROTECTION_FAULT_VECTOR,
    INVALID_OPCODE_VECTOR, INVALID_TSS_VECTOR,
};
use x86_64::registers::{control::Cr0Flags, rflags::RFlags};

use super::Vcpu;

const DR6: Register = Register::Debug(6);
const DR7: Register = Register::Debug(7);
const BREAKPOINT_HITS: u64 = 0xf;
const GENERAL_DETECT: u64 = 1 << 13;

/// The classes of the Intel SDM, volume 3, table 6-4.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Benign,
    Contributory,
    PageFault,
    DoubleFault,
}

impl Class {
    fn of(exception: Exception) -> Self {
        match exception.vector {
            DIVIDE_ERROR_VECTOR | INVALID_TSS_VECTOR..=GENERAL_PROTECTION_FAULT_VECTOR => {
                Self::Contributory
            }
            Exception::PAGE_FAULT => Self::PageFault,
            Exception::DOUBLE_FAULT => Self::DoubleFault,
            _ => Self::Benign,
        }
    }
}

pub struct TripleFault;

/// What is delivered if `second` arises during the delivery of `first`.
fn combine(first: Exception, second: Exception) -> Result<Exception, TripleFault> {
    use Class::*;
    match (Class::of(first), Class::of(second)) {
        (DoubleFault, Contributory | PageFault) => Err(TripleFault),
        (Contributory, Contributory) | (PageFault, Contributory | PageFault) => {
            Ok(Exception::with_code(Exception::DOUBLE_FAULT, 0))
        }
        _ => Ok(second),
    }
}

pub fn raise(cpu: &mut dyn BoundVcpu, exception: Exception) -> Result<(), TripleFault> {
    store_payload(cpu, exception);
    let mut exception = match cpu.take_event() {
        Some(Event::Exception(first)) => combine(first, exception)?,
        _ => exception,
    };
    if cpu.get(Register::Cr0) & Cr0Flags::PROTECTED_MODE_ENABLE.bits() == 0 {
        exception.error_code = None;
    }
    // A fault's handler returns to the same instruction, whose breakpoint must not hit again.
    if exception.is_fault() {
        cpu.set(Register::Rflags, cpu.get(Register::Rflags) | RFlags::RESUME_FLAG.bits());
    }
    cpu.end_shadow();
    cpu.inject(Event::Exception(exception));
    Ok(())
}

impl Vcpu {
    /// Answers something that a real PC would do and the hypervisor cannot.
    ///
    /// A process must not be able to end its whole VM, so outside ring 0 it gets #UD, as under KVM.
    /// A kernel has nobody to recover for it, and is better served by a crash report.
    #[cold]
    pub(super) fn fault_or_crash(&mut self, cpu: &mut dyn BoundVcpu, reason: fmt::Arguments) {
        let ring = cpu.privilege();
        if ring == 0
            || !cpu.take_event().is_none_or(can_give_way)
            || raise(cpu, Exception::UNDEFINED_OPCODE).is_err()
        {
            return self.crash(cpu, reason);
        }
        self.end_accesses();
        let index = self.shared.index;
        let message = format_args!("#UD in ring {ring}: {reason} (vCPU {index})");
        self.vm.log.ratelimited(Level::Warn, message);
    }
}

/// Whether #UD may take the place of an event that could not be delivered.
///
/// A process can spoil the delivery of its own events, if their handlers run on its stack. Where the
/// kernel's tables or stack are at fault instead, the #UD fails in its turn, and that ends the VM.
fn can_give_way(event: Event) -> bool {
    match event {
        Event::Software { .. } => true,
        Event::Exception(exception) => {
            !matches!(exception.vector, INVALID_OPCODE_VECTOR | DOUBLE_FAULT_VECTOR)
        }
        // These are not the process's doing, and the kernel would never learn that one was lost.
        Event::Interrupt(_) | Event::Nmi => false,
    }
}

fn store_payload(cpu: &mut dyn BoundVcpu, exception: Exception) {
    match exception.vector {
        Exception::PAGE_FAULT => cpu.set(Register::Cr2, exception.payload),
        Exception::DEBUG => {
            cpu.set(DR6, cpu.get(DR6) & !BREAKPOINT_HITS | exception.payload);
            cpu.set(DR7, cpu.get(DR7) & !GENERAL_DETECT);
        }
        _ => {}
    }
}
