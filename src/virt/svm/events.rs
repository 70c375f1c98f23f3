//! The event that the next entry delivers, and what blocks others.
//!
//! Plain SVM tracks neither an NMI's blocking nor its window, so both are kept here.

use bulkhead_hal::{BoundVcpu, Event, PendingEvents};
use x86::irq::{BREAKPOINT_VECTOR, NONMASKABLE_INTERRUPT_VECTOR, OVERFLOW_VECTOR};
use x86_64::registers::rflags::RFlags;

use super::{
    Vcpu,
    vmcb::{self, EventWords, code},
};
use crate::virt::common::{debugger::TRAP_FLAG, event};
use crate::virt::quirks::Quirks;
use crate::{cpu::local, irq::apic};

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
        self.vmcb.intercepts(code::VINTR)
    }

    #[inline]
    pub(super) fn queued(&self) -> Option<Event> {
        let vmcb = &*self.vmcb;
        if vmcb.interrupt_control & vmcb::V_IRQ != 0 && !self.awaits_interrupt_window() {
            return Some(Event::Interrupt(vmcb.v_intr_vector as u8));
        }
        event::decode(vmcb.event_inj.word, vmcb.event_inj.error_code, 0)
    }

    /// Sets what the next entry delivers, and whether the interrupt window exits.
    ///
    /// V_IRQ either injects an interrupt or, with the VINTR intercept, asks for an interrupt-window
    /// exit. It cannot do both, so an interrupt goes by EVENTINJ while a window is wanted.
    ///
    /// Otherwise it goes by V_IRQ, on every CPU but Bochs'. That spares QEMU an exit. By the APM
    /// (volume 2, section 15.21.4) the two ways are the same here: the guest accepts interrupts and
    /// V_IGN_TPR is set, so it takes this one before its first instruction.
    pub(super) fn set_injection(&mut self, event: Option<Event>, window: bool) {
        let vmcb = &mut *self.vmcb;
        vmcb.event_inj = EventWords::default();
        vmcb.interrupt_control &= !vmcb::V_IRQ;
        vmcb.intercept(code::VINTR, window);
        if window {
            vmcb.interrupt_control |= vmcb::V_IRQ;
        }
        let is_v_irq_usable = !window && !self.quirks.contains(Quirks::MASKED_VIRTUAL_INTERRUPT);
        match event {
            Some(Event::Interrupt(vector)) if is_v_irq_usable => {
                vmcb.interrupt_control |= vmcb::V_IRQ;
                vmcb.v_intr_vector = vector.into();
            }
            Some(event) => {
                let (word, error_code) = event::encode(event);
                vmcb.event_inj = EventWords { word, error_code: error_code.unwrap_or(0) };
                // An exit right after the delivery makes QEMU forget the interrupt.
                self.exit_at_once |= matches!(event, Event::Interrupt(_))
                    && self.quirks.contains(Quirks::REPEATED_INJECTION);
            }
            None => {}
        }
    }

    /// Queues the event whose delivery this exit interrupted, and says whether there was one.
    #[inline(always)]
    pub(super) fn requeue_interrupted(&mut self) -> bool {
        self.vmcb.event_inj.word = 0;
        let interrupted = self.vmcb.exit_int_info.word & event::VALID != 0;
        if interrupted {
            self.requeue();
        }
        interrupted
    }

    #[cold]
    fn requeue(&mut self) {
        let EventWords { word, error_code } = self.vmcb.exit_int_info;
        let mut event = event::decode(word, error_code, 0);
        if self.quirks.contains(Quirks::EVENTS_AS_EXCEPTIONS) {
            event = event.map(true_kind);
        }
        let event = event.filter(|event| match event {
            // RIP is still at the instruction, which raises these again when it runs again.
            Event::Software { .. } => false,
            Event::Exception(exception) => {
                !matches!(exception.vector, BREAKPOINT_VECTOR | OVERFLOW_VECTOR)
            }
            _ => true,
        });
        self.set_injection(event, self.awaits_interrupt_window());
    }

    #[inline(always)]
    pub(super) fn is_in_shadow(&self) -> bool {
        self.vmcb.interrupt_state & vmcb::INTERRUPT_SHADOW != 0
    }

    #[inline]
    pub(super) fn interrupts_are_enabled(&self) -> bool {
        self.vmcb.rflags & RFlags::INTERRUPT_FLAG.bits() != 0
    }

    #[inline]
    pub(super) fn acceptable(&self) -> PendingEvents {
        let mut events = PendingEvents::empty();
        if !self.is_in_shadow() && self.queued().is_none() {
            let nmi_is_open = self.nmi_mask != NmiMask::Blocked && !self.is_at_nmi_return();
            events.set(PendingEvents::NMI, nmi_is_open);
            events.set(PendingEvents::INTERRUPT, self.interrupts_are_enabled());
        }
        events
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

    /// Called with GIF clear, so that the kick lands just after the entry.
    #[cold]
    pub(super) fn kick_self(&mut self) {
        self.exit_at_once = false;
        // With this quirk, the instruction in the shadow would never get to run.
        if self.quirks.contains(Quirks::EXIT_IN_SHADOW) {
            self.end_shadow();
        }
        apic::kick(local::current().index());
    }
}

/// No exception has the vector of NMI, or one from 31 on.
fn true_kind(event: Event) -> Event {
    let Event::Exception(exception) = event else { return event };
    match exception.vector {
        NONMASKABLE_INTERRUPT_VECTOR => Event::Nmi,
        vector @ 31.. => Event::Interrupt(vector),
        _ => event,
    }
}
