//! Delivers exceptions, NMIs and interrupts to the guest.

use bulkhead_emulator::state::{Exception, Register};
use x86::irq::{DIVIDE_ERROR_VECTOR, GENERAL_PROTECTION_FAULT_VECTOR, INVALID_TSS_VECTOR};
use x86_64::registers::{control::Cr0Flags, rflags::RFlags};

use super::{Requests, Vcpu};
use crate::arch::{ApicMode, Event, Signals};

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

/// What is delivered when `second` arises while `first` is; `None` is a triple fault.
fn combine(first: Exception, second: Exception) -> Option<Exception> {
    use Class::*;
    match (Class::of(first), Class::of(second)) {
        (DoubleFault, Contributory | PageFault) => None,
        (Contributory, Contributory) | (PageFault, Contributory | PageFault) => {
            Some(Exception::with_code(Exception::DOUBLE_FAULT, 0))
        }
        _ => Some(second),
    }
}

impl Vcpu {
    pub(super) fn raise(&mut self, exception: Exception) {
        self.store_payload(exception);
        let exception = match self.arch.take_event() {
            Some(Event::Exception(first)) => combine(first, exception),
            _ => Some(exception),
        };
        let Some(mut exception) = exception else {
            return self.crash(format_args!("triple fault"));
        };
        if self.arch.get(Register::Cr0) & Cr0Flags::PROTECTED_MODE_ENABLE.bits() == 0 {
            exception.error_code = None;
        }
        // A fault's handler returns to the same instruction, whose breakpoint must not hit again.
        if exception.is_fault() {
            let flags = self.arch.get(Register::Rflags);
            self.arch.set(Register::Rflags, flags | RFlags::RESUME_FLAG.bits());
        }
        self.arch.end_shadow();
        self.arch.inject(Event::Exception(exception));
    }

    fn store_payload(&mut self, exception: Exception) {
        match exception.vector {
            Exception::PAGE_FAULT => self.arch.set(Register::Cr2, exception.payload),
            Exception::DEBUG => {
                self.arch.set(DR6, self.arch.get(DR6) & !BREAKPOINT_HITS | exception.payload);
                self.arch.set(DR7, self.arch.get(DR7) & !GENERAL_DETECT);
            }
            _ => {}
        }
    }

    /// What the guest would be interrupted by, if it let it.
    pub(super) fn raised_signals(&self) -> Signals {
        let mut signals = Signals::empty();
        signals.set(Signals::NMI, self.pending.contains(Requests::NMI));
        signals.set(Signals::INTERRUPT, self.pic_is_asking() || self.apic.deliverable().is_some());
        signals
    }

    fn pic_is_asking(&self) -> bool {
        self.vm.controllers.pic.intr() && self.mailbox.listens_to_pic()
            || self.pending.contains(Requests::EXTERNAL)
    }

    /// The signals that only the hypervisor can deliver.
    fn signals_to_inject(&self) -> Signals {
        let mut signals = Signals::empty();
        let from_apic = self.apic_mode == ApicMode::Emulated && self.apic.deliverable().is_some();
        signals.set(Signals::NMI, self.pending.contains(Requests::NMI));
        signals.set(Signals::INTERRUPT, from_apic || self.pic_is_asking());
        signals
    }

    /// Brings the hardware up to date with all that has happened since the guest last ran.
    pub(super) fn prepare_entry(&mut self) {
        self.finish_world_switch();
        if self.take_pending(Requests::FLUSH_TLB) {
            self.arch.flush_tlb();
        }
        let mut signals = self.signals_to_inject();
        if self.step_defers_interrupts() {
            signals = Signals::empty();
        }
        if !signals.is_empty() && self.inject_one(signals & self.arch.accepts()) {
            signals = self.signals_to_inject();
        }
        // While NMIs are held back, only one is remembered.
        self.pending.remove(Requests::SECOND_NMI);
        if core::mem::replace(&mut self.awaits_window, !signals.is_empty()) || self.awaits_window {
            self.arch.await_window(signals);
        }
        self.publish_apic();
        self.arm_timer();
    }

    fn inject_one(&mut self, signals: Signals) -> bool {
        let event = if signals.contains(Signals::NMI) {
            self.pending.set(Requests::NMI, self.pending.contains(Requests::SECOND_NMI));
            Event::Nmi
        } else if signals.is_empty() {
            return false;
        } else if self.pic_is_asking() {
            self.pending.remove(Requests::EXTERNAL);
            Event::Interrupt(self.vm.controllers.pic.acknowledge(&*self.vm))
        } else if let Some(vector) = self.apic.deliverable() {
            self.apic.acknowledge(vector);
            Event::Interrupt(vector)
        } else {
            return false;
        };
        self.arch.inject(event);
        true
    }

    pub(super) fn take_pending(&mut self, request: Requests) -> bool {
        let was_pending = self.pending.contains(request);
        self.pending.remove(request);
        was_pending
    }
}
