//! The event that the next entry delivers, and what blocks others.
//!
//! Plain SVM tracks neither an NMI's blocking nor its window, so both are kept here.

use bulkhead_vmm::arch::{ArchVcpu, Event, Signals};
use x86::irq::{BREAKPOINT_VECTOR, OVERFLOW_VECTOR};
use x86_64::registers::rflags::RFlags;

use super::{
    Vcpu, in_qemu,
    vmcb::{self, EventWords, code},
};
use crate::{
    guest::{debugger::TRAP_FLAG, event},
    host,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NmiMask {
    Open,
    /// The guest is in its NMI handler, and its next IRET exits.
    Blocked,
    /// That IRET exited before it ran. NMIs are open once RIP has moved on.
    Returning {
        iret: u64,
    },
}

impl Vcpu {
    #[inline]
    pub(super) fn awaits_interrupt_window(&self) -> bool {
        self.vmcb.intercepts(code::INTERRUPT_WINDOW)
    }

    #[inline]
    pub(super) fn queued(&self) -> Option<Event> {
        let vmcb = &*self.vmcb;
        if vmcb.interrupt_control & vmcb::VIRTUAL_INTERRUPT != 0 && !self.awaits_interrupt_window()
        {
            return Some(Event::Interrupt(vmcb.interrupt_vector as u8));
        }
        event::decode(vmcb.injected.word, vmcb.injected.error_code, 0)
    }

    /// Sets what the next entry delivers, and whether the interrupt window exits.
    ///
    /// The one virtual interrupt is either a real one or the bait for that exit. A real one goes
    /// there when it can, because QEMU may deliver an injected interrupt twice.
    pub(super) fn arrange(&mut self, event: Option<Event>, window: bool) {
        let vmcb = &mut *self.vmcb;
        vmcb.injected = EventWords::default();
        vmcb.interrupt_control &= !vmcb::VIRTUAL_INTERRUPT;
        vmcb.intercept(code::INTERRUPT_WINDOW, window);
        if window {
            vmcb.interrupt_control |= vmcb::VIRTUAL_INTERRUPT;
        }
        match event {
            Some(Event::Interrupt(vector)) if !window => {
                vmcb.interrupt_control |= vmcb::VIRTUAL_INTERRUPT;
                vmcb.interrupt_vector = vector.into();
            }
            Some(event) => {
                let (word, error_code) = event::encode(event);
                vmcb.injected = EventWords { word, error_code: error_code.unwrap_or(0) };
            }
            None => {}
        }
    }

    /// Queues the event whose delivery this exit interrupted, and says whether there was one.
    #[inline(always)]
    pub(super) fn requeue_interrupted(&mut self) -> bool {
        self.vmcb.injected.word = 0;
        let interrupted = self.vmcb.interrupted.word & event::VALID != 0;
        if interrupted {
            self.requeue();
        }
        interrupted
    }

    #[cold]
    fn requeue(&mut self) {
        let EventWords { word, error_code } = self.vmcb.interrupted;
        let event = event::decode(word, error_code, 0).filter(|event| match event {
            // RIP is still at the instruction, which raises these again when it runs again.
            Event::Software { .. } => false,
            Event::Exception(exception) => {
                !matches!(exception.vector, BREAKPOINT_VECTOR | OVERFLOW_VECTOR)
            }
            _ => true,
        });
        self.arrange(event, self.awaits_interrupt_window());
    }

    #[inline(always)]
    pub(super) fn is_in_shadow(&self) -> bool {
        self.vmcb.interrupt_state & vmcb::INTERRUPT_SHADOW != 0
    }

    #[inline]
    pub(super) fn acceptable(&self) -> Signals {
        let mut signals = Signals::empty();
        if !self.is_in_shadow() && self.queued().is_none() {
            let nmi_is_open = self.nmi_mask != NmiMask::Blocked && !self.is_at_nmi_return();
            signals.set(Signals::NMI, nmi_is_open);
            signals.set(Signals::INTERRUPT, self.vmcb.rflags & RFlags::INTERRUPT_FLAG.bits() != 0);
        }
        signals
    }

    fn is_at_nmi_return(&self) -> bool {
        self.nmi_mask == NmiMask::Returning { iret: self.vmcb.rip }
    }

    pub(super) fn await_nmi_window(&mut self) {
        if self.is_at_nmi_return() {
            // IRET replaces the flags, so the trap flag needs no clearing afterwards.
            self.stepping_over_iret |= self.vmcb.rflags & TRAP_FLAG == 0;
            self.vmcb.rflags |= TRAP_FLAG;
        } else if self.nmi_mask != NmiMask::Blocked {
            self.exit_at_once = true;
        }
    }

    /// Called with events held, so that the kick lands just after the entry.
    #[cold]
    pub(super) fn kick_self(&mut self) {
        self.exit_at_once = false;
        // In QEMU the kick lands before the shadowed instruction, which would so never get to run.
        if self.is_in_shadow() && in_qemu() {
            self.end_shadow();
        }
        host::apic::kick(host::cpu::current().index());
    }
}
