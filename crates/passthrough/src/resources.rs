//! The parts of the board that one VM has at this moment.

use alloc::{sync::Arc, vec::Vec};

use bulkhead_hal::Line;
use bulkhead_mm::{DeviceRange, MmioMapping, MmioSource};
use bulkhead_scenario::Bdf;
use bulkhead_types::{GuestPhys, IoRange};

use crate::function::Assigned;
use crate::reset::Reset;

/// A physical function on the VM's bus.
pub struct VpciSlot {
    pub slot: Bdf,
    pub function: Arc<Assigned>,
    /// The physical INTx line, and the pin of the VM's IOAPIC that it drives.
    pub intx: Option<(Line, u8)>,
}

impl VpciSlot {
    pub fn is(&self, address: Bdf) -> bool {
        self.function.physical.address == address
    }
}

/// Registers outside of any PCI function, and where the guest sees them.
#[derive(Clone, Copy)]
pub struct MmioRange {
    pub start: GuestPhys,
    pub registers: &'static DeviceRange,
}

impl MmioRange {
    pub fn physical(&self) -> IoRange {
        self.registers.region().range()
    }

    pub fn mapping(&self) -> MmioMapping {
        let (size, source) = (self.physical().size as usize, MmioSource::Device(self.registers));
        MmioMapping { start: self.start, size, source, offset: 0 }
    }

    /// Whether one of `others` has the same physical registers.
    pub fn is_among(&self, others: &[Self]) -> bool {
        others.iter().any(|other| other.physical() == self.physical())
    }
}

#[derive(Default)]
pub struct AssignedResources {
    pub slots: Vec<VpciSlot>,
    pub mmio: Vec<MmioRange>,
    /// Lines outside of any PCI function, each with its pin.
    pub lines: Vec<(Line, u8)>,
    /// What the Service VM gets back when this VM is done with it.
    pub borrowed_slots: Vec<VpciSlot>,
    pub borrowed_mmio: Vec<MmioRange>,
    /// The latest reset of its functions.
    pub reset: Reset,
    /// Functions that have been assigned, by a hypercall that has yet to return.
    pub unanswered: Vec<Bdf>,
}

impl AssignedResources {
    /// A list of its own, so that long work on the functions needs no lock.
    pub fn functions(&self) -> Vec<Arc<Assigned>> {
        self.slots.iter().map(|slot| slot.function.clone()).collect()
    }

    pub fn all_lines(&self) -> impl Iterator<Item = (Line, u8)> {
        let intx = self.slots.iter().filter_map(|slot| slot.intx);
        self.lines.iter().copied().chain(intx)
    }
}
