//! The VM as its devices see it, and the way of an interrupt to its vCPUs.

use core::sync::atomic::Ordering::SeqCst;

use bulkhead_devices::{Board, Msi, PowerRequest};

use super::{Ending, Vm};
use crate::{
    apic::{Delivery, Message, registers::FIRST_LEGAL_VECTOR},
    host::NEVER,
    vcpu::{Mailbox, State},
};

/// A level-triggered interrupt that went to a real APIC counts as ended after this part of a
/// second. If its line is still asserted then, it is delivered again.
const UNREPORTED_EOIS_PER_SECOND: u64 = 1000;

impl Vm {
    /// The vCPUs that take `message`.
    pub(super) fn addressees(&self, message: Message) -> impl Iterator<Item = &Mailbox> {
        let all = self.vcpus.iter().map(|vcpu| &**vcpu).filter(move |vcpu| {
            vcpu.is_addressed_by(message.destination)
                && (vcpu.takes_vectors() || !message.has_vector())
        });
        all.take(if message.delivery == Delivery::LowestPriority { 1 } else { usize::MAX })
    }

    /// Only this VM's own vCPUs are ever looked at, so no message can leave it.
    pub fn deliver(&self, message: Message) {
        for vcpu in self.addressees(message) {
            if message.has_vector() && vcpu.has_real_apic() {
                self.send_to_real_apic(vcpu, message.vector, message.level_triggered);
            } else {
                vcpu.post(message);
            }
        }
    }

    pub fn send_to_real_apic(&self, vcpu: &Mailbox, vector: u8, level_triggered: bool) {
        if vector >= FIRST_LEGAL_VECTOR {
            self.host.send_to_lent_apic(vcpu.cpu, vector);
        }
        if level_triggered {
            self.unreported.insert(vector);
            self.wake_at(self.now() + self.ticks_per_second() / UNREPORTED_EOIS_PER_SECOND);
        }
    }

    pub fn end_of_interrupt(&self, vector: u8) {
        self.controllers.ioapic.end_of_interrupt(self, vector);
    }

    pub fn devices_due(&self) -> u64 {
        self.devices_due.load(SeqCst)
    }

    pub fn tick_devices(&self) {
        self.devices_due.store(NEVER, SeqCst);
        if self.is_powered() {
            self.unreported.drain().for_each(|vector| self.end_of_interrupt(vector));
            self.bus.tick(self);
            self.io.tick(self);
        }
    }

    /// The console has input for this VM, or room for its output.
    pub fn console_changed(&self) {
        self.wake_at(0);
        let blocked = self.vcpus.iter().filter(|vcpu| vcpu.state() == State::Blocked);
        blocked.for_each(|vcpu| vcpu.wake());
    }
}

impl Board for Vm {
    #[inline]
    fn now(&self) -> u64 {
        self.host.now()
    }

    fn ticks_per_second(&self) -> u64 {
        self.host.ticks_per_second()
    }

    fn wake_at(&self, deadline: u64) {
        if deadline < self.devices_due() && deadline < self.devices_due.fetch_min(deadline, SeqCst)
        {
            self.tender.doorbell.ring();
        }
    }

    fn set_irq(&self, line: u8, asserted: bool) {
        self.controllers.set_irq(self, line, asserted);
    }

    fn send_msi(&self, message: Msi) {
        if let Some(message) = Message::from_msi(message) {
            self.deliver(message);
        }
    }

    fn request_power(&self, request: PowerRequest) {
        self.stop(match request {
            PowerRequest::Off => Ending::PowerOff,
            PowerRequest::Reset => Ending::Reboot,
            PowerRequest::Exit(status) => Ending::Exit(status),
            PowerRequest::WatchdogExpired => Ending::Watchdog,
        });
    }

    fn set_intr(&self, asserted: bool) {
        if asserted && self.vcpus[0].listens_to_pic() {
            self.vcpus[0].wake();
        }
    }

    fn ioapic_entry_changed(&self, _pin: u8) {
        self.io.retarget();
    }

    fn ioapic_pin_ended(&self, pin: u8) {
        self.io.pin_ended(pin);
    }

    fn clock_was_set(&self, unix_seconds: i64) {
        self.epoch.store(unix_seconds - (self.now() / self.ticks_per_second()) as i64, SeqCst);
        if self.config.set_host_clock {
            self.host.set_wall_clock(unix_seconds);
        }
    }
}
