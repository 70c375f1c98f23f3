//! The VM as its devices see it, and the way of an interrupt to its vCPUs.

use alloc::sync::Arc;

use bulkhead_devices::{Board, PowerRequest};
use bulkhead_mm::AddressSpace;
use bulkhead_passthrough::{Destination, Guest};
use bulkhead_types::{IoRange, Msi, apic::FIRST_LEGAL_VECTOR};

use super::{ShutdownReason, State, Vm};
use crate::lapic::Message;
use crate::vcpu_shared::{self, VcpuShared};

/// A level-triggered interrupt that went to a real APIC counts as ended after this part of a
/// second. If its line is still asserted then, it is delivered again.
const ASSUMED_EOIS_PER_SECOND: u64 = 1000;

impl Vm {
    /// Only this VM's own vCPUs are ever looked at, so no message can leave it.
    pub fn deliver(&self, message: Message) {
        for vcpu in self.vcpus.addressees(message) {
            if message.has_vector() && vcpu.has_real_apic() {
                self.send_to_real_apic(vcpu, message.vector, message.level_triggered);
            } else {
                vcpu.send(message);
            }
        }
    }

    pub(crate) fn send_to_real_apic(&self, vcpu: &VcpuShared, vector: u8, level_triggered: bool) {
        if vector >= FIRST_LEGAL_VECTOR {
            self.env.host.send_to_lent_apic(vcpu.cpu, vector);
        }
        if level_triggered {
            self.devices.assume_eoi(vector);
            self.wake_at(self.now() + self.ticks_per_second() / ASSUMED_EOIS_PER_SECOND);
        }
    }

    /// Does what its devices have due, and says whether the VM still exists.
    pub(crate) fn tick_devices(&self) -> bool {
        // Cleared first, so that a change of state cannot be missed together with its wake-up.
        self.devices.clear_deadline();
        if !self.lifecycle.is_running() {
            return self.state() != State::Destroyed;
        }
        self.devices.tick(self);
        self.pci.tick(self);
        true
    }

    /// The console has input for this VM, or room for its output.
    pub fn console_changed(&self) {
        self.wake_at(0);
        let blocked = self.vcpus.iter().filter(|vcpu| vcpu.state() == vcpu_shared::State::Blocked);
        blocked.for_each(|vcpu| vcpu.wake());
    }
}

impl Board for Vm {
    #[inline]
    fn now(&self) -> u64 {
        self.env.host.now()
    }

    fn ticks_per_second(&self) -> u64 {
        self.env.host.ticks_per_second()
    }

    fn wake_at(&self, deadline: u64) {
        self.devices.tick_by(deadline);
    }

    fn set_irq(&self, line: u8, asserted: bool) {
        self.devices.controllers.set_irq(self, line, asserted);
    }

    fn send_msi(&self, message: Msi) {
        if let Some(message) = Message::from_msi(message) {
            self.deliver(message);
        }
    }

    fn request_power(&self, request: PowerRequest) {
        self.stop(match request {
            PowerRequest::Off => ShutdownReason::PowerOff,
            PowerRequest::Reset => ShutdownReason::Reboot,
            PowerRequest::Exit(status) => ShutdownReason::Exit(status),
            PowerRequest::WatchdogExpired => ShutdownReason::Watchdog,
        });
    }

    fn set_intr(&self, asserted: bool) {
        if asserted && self.vcpus[0].listens_to_pic() {
            self.vcpus[0].wake();
        }
    }

    fn ioapic_entry_changed(&self, pin: u8) {
        self.pci.assignment.retarget_pin(pin);
    }

    fn ioapic_pin_ended(&self, pin: u8) {
        self.pci.assignment.eoi(pin);
    }

    fn clock_was_set(&self, unix_seconds: i64) {
        self.clock.set(unix_seconds);
        if self.config.settings.set_host_clock {
            self.env.host.set_wall_clock(unix_seconds);
        }
    }
}

impl Guest for Vm {
    fn memory(&self) -> &Arc<AddressSpace> {
        &self.memory
    }

    fn emulates_any_of(&self, range: IoRange) -> bool {
        self.devices.emulate_any_of(range)
    }

    fn is_outranked(&self) -> bool {
        let here = self.env.host.current_cpu();
        let vcpu = self.vcpus.iter().find(|vcpu| vcpu.cpu == here);
        vcpu.is_some_and(|vcpu| vcpu.kick.running_priority() > self.config.settings.priority)
    }

    fn destination(&self, message: Msi) -> Option<Destination> {
        self.vcpus
            .addressees(Message::from_msi(message)?)
            .next()
            .map(|vcpu| destination(self, vcpu))
    }

    fn first_vcpu(&self) -> Destination {
        destination(self, &self.vcpus[0])
    }

    fn ioapic_message(&self, pin: u8) -> Option<Msi> {
        let entry = self.devices.controllers.ioapic.entry(pin);
        (!entry.is_masked()).then(|| entry.message())
    }
}

fn destination(vm: &Vm, vcpu: &VcpuShared) -> Destination {
    Destination {
        cpu: vcpu.cpu,
        direct: vcpu.has_real_apic(),
        is_critical: vm.config.is_critical(),
    }
}
