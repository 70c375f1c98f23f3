//! Intel VT-d, in legacy mode, whoever made the CPU.
//!
//! All units share one page table for each domain and one interrupt remapping table, so those use
//! only what every unit supports. Locks are taken only to change something, never for an interrupt.

mod contexts;
mod remapping;
mod unit;

use alloc::{boxed::Box, vec::Vec};
use core::ops::Range;

use bulkhead_devices::pci::registers;
use bulkhead_hal::{
    DmaContext, DmaRoot, DomainId, Fault, Iommu, Irte, Origin, OutOfFrames, PageSize, TableFormat,
    TableLayout,
};
use bulkhead_platform::acpi::{self, Acpi, Madt, dmar::Dmar};
use bulkhead_types::{HostPhys, Msi, Width, pci::bridge};
use remapping::RemappingTable;
use unit::{Features, Invalidation, Unit};

use super::error::Error;
use crate::board::pci::ConfigSpace;
use crate::irq::apic;

/// Its device scopes are paths through bridges, so reading it takes configuration space.
pub fn read_dmar(acpi: &Acpi, pci: ConfigSpace) -> Result<Dmar, acpi::Error> {
    Dmar::read(&acpi.tables, &|function| {
        let byte = |offset| pci.read(function, offset, Width::Byte);
        let is_bridge =
            byte(registers::HEADER_TYPE) & !registers::MULTI_FUNCTION == bridge::HEADER_TYPE;
        let buses = byte(bridge::SECONDARY_BUS) as u8..=byte(bridge::SUBORDINATE_BUS) as u8;
        (is_bridge && *buses.start() != 0).then_some(buses)
    })
}

pub struct Vtd {
    dmar: Dmar,
    madt: &'static Madt,
    /// In the order of the DMAR.
    units: Vec<Unit>,
    /// What all of them have.
    features: Features,
    levels: u8,
    remapping: Option<RemappingTable>,
}

impl Vtd {
    pub fn new(dmar: Dmar, madt: &'static Madt, cpus: usize) -> Result<Self, Error> {
        let units = dmar.units.iter().map(|unit| Unit::new(&unit.registers));
        let units = units.collect::<Result<Vec<_>, _>>()?;
        let features = units.iter().fold(Features::all(), |common, unit| common & unit.features);
        let levels = if features.contains(Features::SAGAW_4_LEVELS) {
            4
        } else if features.contains(Features::SAGAW_3_LEVELS) {
            3
        } else {
            return Err(Error::NoFormat);
        };
        let knows_ioapics =
            madt.ioapics.iter().all(|ioapic| dmar.ioapics.iter().any(|known| known.0 == ioapic.id));
        let remaps = dmar.interrupt_remapping && features.contains(Features::IR) && knows_ioapics;
        let eime = apic::is_x2apic() && features.contains(Features::EIM);
        let remapping = remaps.then(|| RemappingTable::new(cpus, eime)).transpose()?;
        Ok(Self { dmar, madt, units, features, levels, remapping })
    }

    fn unit_of(&self, function: u16) -> Option<&Unit> {
        self.dmar.unit_of(function).map(|index| &self.units[index])
    }

    fn invalidate(&self, what: Invalidation) {
        self.units.iter().for_each(|unit| unit.invalidate(what));
    }

    fn requester(&self, origin: Origin) -> Option<u16> {
        let gsi = match origin {
            Origin::Requester(function) => return Some(function),
            Origin::Line { gsi, .. } => gsi,
        };
        let below = self.madt.ioapics.iter().filter(|ioapic| ioapic.first_gsi <= gsi);
        let ioapic = below.max_by_key(|ioapic| ioapic.first_gsi)?;
        let known = self.dmar.ioapics.iter().find(|known| known.0 == ioapic.id);
        known.map(|known| known.1)
    }
}

impl Iommu for Vtd {
    fn covers(&self, function: u16) -> bool {
        self.unit_of(function).is_some()
    }

    fn remaps_interrupts(&self) -> bool {
        self.remapping.is_some()
    }

    fn rmrrs(&self, function: u16) -> Vec<Range<HostPhys>> {
        let rmrrs = self.dmar.reserved.iter().filter(|rmrr| rmrr.scope.contains(function));
        rmrrs.map(|rmrr| HostPhys::new(rmrr.range.start)..HostPhys::new(rmrr.range.end)).collect()
    }

    fn table_layout(&self) -> TableLayout {
        let largest_page = if self.features.contains(Features::SLLPS_2M | Features::SLLPS_1G) {
            PageSize::Size1G
        } else if self.features.contains(Features::SLLPS_2M) {
            PageSize::Size2M
        } else {
            PageSize::Size4K
        };
        let format =
            TableFormat::Vtd { levels: self.levels, snoop: self.features.contains(Features::SC) };
        TableLayout { format, largest_page, largest_code_page: largest_page }
    }

    fn flush_iotlb(&self, domain: DomainId) {
        self.invalidate(Invalidation::Iotlb(domain));
    }

    fn attach(
        &self,
        function: u16,
        requester: u16,
        domain: DomainId,
        table: DmaRoot,
    ) -> Result<(), OutOfFrames> {
        self.unit_of(function)
            .map_or(Ok(()), |unit| unit.attach(requester, domain, table, self.levels))
    }

    fn detach(&self, function: u16, requester: u16) {
        if let Some(unit) = self.unit_of(function) {
            unit.detach(requester);
        }
    }

    fn enable(&self) {
        let irta = self.remapping.as_ref().map(RemappingTable::irta);
        self.units.iter().for_each(|unit| unit.enable(irta));
        let remapping = if irta.is_some() { "with" } else { "without" };
        let count = self.units.len();
        log::info!("{count} x VT-d IOMMU, {remapping} interrupt remapping");
    }

    fn contexts(&self) -> Box<dyn Iterator<Item = Vec<DmaContext>> + '_> {
        Box::new(self.units.iter().flat_map(Unit::contexts))
    }

    fn alloc_irte(&self) -> Option<Irte> {
        self.remapping.as_ref()?.allocate()
    }

    fn set_irte(&self, irte: Irte, origin: Origin, apic_id: u32, vector: u8) -> Option<Msi> {
        let level = matches!(origin, Origin::Line { level_triggered: true, .. });
        self.remapping.as_ref()?.set(irte, self.requester(origin)?, apic_id, vector, level)?;
        self.invalidate(Invalidation::Irte(irte));
        Some(remapping::message(irte))
    }

    fn free_irte(&self, irte: Irte) {
        if let Some(table) = &self.remapping {
            table.clear(irte);
            self.invalidate(Invalidation::Irte(irte));
            table.free(irte);
        }
    }

    fn next_fault(&self) -> Option<Fault> {
        self.units.iter().find_map(Unit::next_fault)
    }
}
