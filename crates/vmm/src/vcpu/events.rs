//! The NMIs, interrupts, INITs and SIPIs that wait for a vCPU, and their injection.

use alloc::sync::Arc;

use bulkhead_hal::{BoundVcpu, Event, PendingEvents};

use super::lapic::Lapic;
use crate::vcpu_shared::{Requests, VcpuShared};
use crate::vm::Vm;

pub struct Events {
    vm: Arc<Vm>,
    shared: Arc<VcpuShared>,
    /// Requests that have been taken from the shared part, and not yet acted on.
    pending: Requests,
    /// The back end may have a request for an interrupt or NMI window.
    awaits_window: bool,
}

impl Events {
    pub fn new(vm: Arc<Vm>, shared: Arc<VcpuShared>) -> Self {
        Self { vm, shared, pending: Requests::empty(), awaits_window: false }
    }

    pub fn add(&mut self, requests: Requests) {
        self.pending = self.pending.then(requests);
    }

    #[inline]
    pub fn has_any(&self, requests: Requests) -> bool {
        self.pending.intersects(requests)
    }

    /// Removes a request, and says whether it was pending.
    #[inline]
    pub fn take(&mut self, request: Requests) -> bool {
        let was_pending = self.pending.contains(request);
        self.pending.remove(request);
        was_pending
    }

    pub fn keep_only(&mut self, requests: Requests) {
        self.pending &= requests;
    }

    /// Makes the next injection state its window afresh, for a back end's vCPU that has been parked.
    pub fn forget_window(&mut self) {
        self.awaits_window = true;
    }

    /// What the guest would be interrupted by, if it let it.
    pub fn raised(&self, lapic: &Lapic) -> PendingEvents {
        self.with_nmi(self.has_extint() || lapic.has_deliverable())
    }

    /// Events that need injection by software: NMI, ExtINT, and APIC interrupts without APICv.
    fn to_inject(&self, lapic: &Lapic) -> PendingEvents {
        self.with_nmi(lapic.needs_injection() || self.has_extint())
    }

    fn with_nmi(&self, has_interrupt: bool) -> PendingEvents {
        let mut events = PendingEvents::empty();
        events.set(PendingEvents::NMI, self.pending.contains(Requests::NMI));
        events.set(PendingEvents::INTERRUPT, has_interrupt);
        events
    }

    /// Whether the PICs ask for an interrupt, through LINT0 or through the IOAPIC.
    fn has_extint(&self) -> bool {
        let on_lint0 = self.vm.devices.controllers.pic.intr() && self.shared.listens_to_pic();
        on_lint0 || self.pending.contains(Requests::EXTINT)
    }

    /// Injects one event if the guest can take it, and asks for a window for the others.
    #[inline]
    pub fn inject(&mut self, cpu: &mut dyn BoundVcpu, lapic: &mut Lapic, defer_all: bool) {
        let mut waiting = if defer_all { PendingEvents::empty() } else { self.to_inject(lapic) };
        if !waiting.is_empty()
            && let Some(event) = self.acknowledge(waiting & cpu.accepts(), lapic)
        {
            cpu.inject(event);
            waiting = self.to_inject(lapic);
        }
        // While NMIs are blocked, a CPU remembers only one.
        self.pending.remove(Requests::SECOND_NMI);
        if self.awaits_window || !waiting.is_empty() {
            cpu.request_window(waiting);
        }
        self.awaits_window = !waiting.is_empty();
    }

    /// Takes the most urgent event of these kinds from its source.
    fn acknowledge(&mut self, kinds: PendingEvents, lapic: &mut Lapic) -> Option<Event> {
        if kinds.contains(PendingEvents::NMI) {
            self.pending.set(Requests::NMI, self.pending.contains(Requests::SECOND_NMI));
            return Some(Event::Nmi);
        }
        if kinds.is_empty() {
            return None;
        }
        if self.has_extint() {
            self.pending.remove(Requests::EXTINT);
            return Some(Event::Interrupt(self.vm.devices.controllers.pic.acknowledge(&*self.vm)));
        }
        lapic.acknowledge().map(Event::Interrupt)
    }
}
