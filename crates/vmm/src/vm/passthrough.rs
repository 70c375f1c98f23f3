//! What the VM does for the devices that are passed through or linked to it.

use core::ops::Range;

use bulkhead_devices::{Msi, Space};

use super::Vm;
use crate::{
    address::{GuestPhys, PAGE_SIZE},
    apic::{self, Message},
    arch::{Caching, Mapping},
    memory::{Purpose, whole_pages},
    passthrough::{Destination, Guest},
    vcpu::Mailbox,
};

impl Vm {
    /// Whether a range covers something that is emulated, and so must stay unmapped.
    pub fn emulates_any_of(&self, range: Range<u64>) -> bool {
        let windows = self.bus.windows().filter(|(_, window)| window.space == Space::Mmio);
        let mut emulated = windows
            .map(|(_, window)| (window.base, window.size))
            .chain([(apic::DEFAULT_BASE, PAGE_SIZE as u64)]);
        emulated.any(|(base, size)| base < range.end && range.start < base + size)
    }
}

impl Guest for Vm {
    fn map_device(&self, start: GuestPhys, size: usize, mapping: Mapping) -> bool {
        whole_pages(start, size)
            .is_ok_and(|range| !self.emulates_any_of(start.as_u64()..range.end.as_u64()))
            && self.memory.add(start, size, mapping, Purpose::Device).is_ok()
    }

    fn unmap_device(&self, start: GuestPhys, size: usize) {
        if let Err(error) = self.memory.remove(start, size) {
            // The device is about to be somebody else's, so this VM must not run on.
            self.report_crash(format_args!("cannot unmap a device: {error}"));
            self.stop(super::Ending::Crash);
        }
        self.flush_tlbs();
    }

    fn for_each_ram(&self, range: Range<u64>, visit: &mut dyn FnMut(GuestPhys, usize, Mapping)) {
        for (start, size, mapping) in self.memory.runs(range.start.into()..range.end.into()) {
            if mapping.caching == Caching::WriteBack && !self.memory.has_device_in(start, size) {
                visit(start, size, mapping);
            }
        }
    }

    fn destination(&self, message: Msi) -> Option<Destination> {
        let mut vcpus = self.addressees(Message::from_msi(message)?);
        vcpus.next().map(destination)
    }

    fn first_vcpu(&self) -> Destination {
        destination(&self.vcpus[0])
    }

    fn ioapic_message(&self, pin: u8) -> Option<Msi> {
        let entry = self.controllers.ioapic.entry(pin);
        (!entry.is_masked()).then(|| entry.message())
    }
}

fn destination(vcpu: &Mailbox) -> Destination {
    Destination { cpu: vcpu.cpu, direct: vcpu.has_real_apic() }
}
