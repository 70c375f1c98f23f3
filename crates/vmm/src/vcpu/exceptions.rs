//! Raises exceptions in the guest.

use bulkhead_hal::{BoundVcpu, Event};
use bulkhead_types::cpu_state::{Exception, Register};
use x86::irq::{DIVIDE_ERROR_VECTOR, GENERAL_PROTECTION_FAULT_VECTOR, INVALID_TSS_VECTOR};
use x86_64::registers::{control::Cr0Flags, rflags::RFlags};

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
