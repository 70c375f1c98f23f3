//! The VM as its devices see it, and the way of an interrupt to its vCPUs.

use alloc::{sync::Arc, vec::Vec};

use bulkhead_devices::{Board, PowerRequest};
use bulkhead_mm::{AddressSpace, MmioKind, MmioMapping};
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

    /// Does what its devices have due, and gives the state that the VM was in.
    pub(crate) fn tick_devices(&self) -> State {
        // Cleared first, so that a change of state cannot be missed together with its wake-up.
        self.devices.clear_deadline();
        let state = self.state();
        if state == State::Running {
            self.devices.tick(self);
            self.pci.tick(self);
        }
        state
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

    fn ioapic_entry_changed(&self, _pin: u8) {
        self.pci.assignment.retarget();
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

    fn set_mmio(&self, kind: MmioKind, mut wanted: Vec<MmioMapping>) -> bool {
        wanted.retain(|it| {
            !self.devices.emulate_any_of(IoRange::mmio(it.start.as_u64(), it.size as u64))
        });
        self.memory.set_mmio(kind, &wanted)
    }

    fn destination(&self, message: Msi) -> Option<Destination> {
        self.vcpus.addressees(Message::from_msi(message)?).next().map(destination)
    }

    fn first_vcpu(&self) -> Destination {
        destination(&self.vcpus[0])
    }

    fn ioapic_message(&self, pin: u8) -> Option<Msi> {
        let entry = self.devices.controllers.ioapic.entry(pin);
        (!entry.is_masked()).then(|| entry.message())
    }
}

fn destination(vcpu: &VcpuShared) -> Destination {
    Destination { cpu: vcpu.cpu, direct: vcpu.has_real_apic() }
}
