//! Intel VT-d, in legacy mode, whoever made the CPU.
//!
//! All units share one page table for each domain and one interrupt remapping table, so those use
//! only what every unit supports. Locks are taken only to change something, never for an interrupt.

mod memory;
mod remapping;
mod table;
mod unit;

use alloc::string::{String, ToString};
use alloc::{boxed::Box, collections::BTreeMap, vec::Vec};
use core::ops::Range;

use bulkhead_devices::pci::registers;
use bulkhead_devices::{Msi, Width};
use bulkhead_platform::acpi::{self, dmar::Dmar};
use bulkhead_scenario::Bdf;
use bulkhead_vmm::arch::OutOfFrames;
use bulkhead_vmm::passthrough::{Domain, Fault, Hardware, Iommu, Origin, bridge};
use remapping::RemappingTable;
use spin::{Lazy, Mutex};
use table::{Format, Table};
use unit::{Features, Invalidation, Unit};

use super::{apic, machine, pci::Board};

static DMAR: Lazy<Result<Dmar, acpi::Error>> = Lazy::new(|| {
    Dmar::read(&machine().acpi.tables, &|at| {
        let byte = |offset| Board.read_config(Bdf(at), offset, Width::Byte);
        let is_bridge =
            byte(registers::HEADER_TYPE) & !registers::MULTI_FUNCTION == bridge::HEADER_TYPE;
        let buses = byte(bridge::SECONDARY_BUS) as u8..=byte(bridge::SUBORDINATE_BUS) as u8;
        (is_bridge && *buses.start() != 0).then_some(buses)
    })
});

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("{0}; is VT-d on in the firmware's setup?")]
    Table(acpi::Error),
    #[error("the IOMMU at {0:#x} does not answer")]
    Silent(u64),
    #[error("the IOMMU at {0:#x} lacks {1}")]
    Lacks(u64, &'static str),
    #[error("the IOMMUs have no page table format in common")]
    NoFormat,
    #[error(transparent)]
    OutOfFrames(#[from] OutOfFrames),
}

struct Vtd {
    dmar: &'static Dmar,
    /// In the order of the DMAR.
    units: Vec<Unit>,
    format: Format,
    domains: Mutex<BTreeMap<Domain, Table>>,
    remapping: Option<RemappingTable>,
}

/// The registers of every unit, whether or not it works.
pub fn registers() -> Vec<Range<u64>> {
    let units = DMAR.iter().flat_map(|dmar| &dmar.units);
    units.map(|unit| unit.registers.clone()).collect()
}

pub fn start() -> Result<&'static dyn Iommu, String> {
    let vtd = Vtd::new().map_err(|error| error.to_string())?;
    Ok(Box::leak(Box::new(vtd)))
}

impl Vtd {
    fn new() -> Result<Self, Error> {
        let dmar = DMAR.as_ref().map_err(|error| Error::Table(error.clone()))?;
        let units = dmar.units.iter().map(|unit| Unit::new(&unit.registers));
        let units = units.collect::<Result<Vec<_>, _>>()?;
        let common = (units.iter()).fold(Features::all(), |common, unit| common & unit.features);
        let mut ioapics = machine().acpi.madt.ioapics.iter();
        let remaps = dmar.interrupt_remapping
            && common.contains(Features::INTERRUPT_REMAPPING)
            && ioapics.all(|ioapic| dmar.ioapics.iter().any(|known| known.0 == ioapic.id));
        let wide_ids = apic::is_x2apic() && common.contains(Features::X2APIC);
        let remapping = remaps.then(|| RemappingTable::new(machine().apic_ids.len(), wide_ids));
        Ok(Self {
            dmar,
            units,
            format: Format::new(common).ok_or(Error::NoFormat)?,
            domains: Mutex::default(),
            remapping: remapping.transpose()?,
        })
    }

    fn with_table<T>(
        &self,
        domain: Domain,
        action: impl FnOnce(&mut Table) -> T,
    ) -> Result<T, OutOfFrames> {
        let mut domains = self.domains.lock();
        Ok(action(match domains.get_mut(&domain) {
            Some(table) => table,
            None => domains.entry(domain).or_insert(Table::new(self.format)?),
        }))
    }

    fn invalidate(&self, what: Invalidation) {
        self.units.iter().for_each(|unit| unit.invalidate(what));
    }

    fn requester(&self, origin: Origin) -> Option<u16> {
        let gsi = match origin {
            Origin::Requester(function) => return Some(function.0),
            Origin::Line(line) => line.gsi,
        };
        let ioapics = machine().acpi.madt.ioapics.iter();
        let ioapic = (ioapics.filter(|i| i.first_gsi <= gsi)).max_by_key(|i| i.first_gsi)?;
        let known = self.dmar.ioapics.iter().find(|known| known.0 == ioapic.id);
        known.map(|known| known.1)
    }
}

impl Iommu for Vtd {
    fn covers(&self, function: Bdf) -> bool {
        self.dmar.unit_of(function.0).is_some()
    }

    fn remaps_interrupts(&self) -> bool {
        self.remapping.is_some()
    }

    fn reserved_memory(&self, function: Bdf) -> Vec<Range<u64>> {
        let regions = self.dmar.reserved.iter();
        let regions = regions.filter(|region| region.scope.contains(function.0));
        regions.map(|region| region.range.clone()).collect()
    }

    fn map(
        &self,
        domain: Domain,
        range: Range<u64>,
        target: u64,
        writable: bool,
    ) -> Result<(), OutOfFrames> {
        self.with_table(domain, |table| table.map(range, target, writable))?
    }

    fn unmap(&self, domain: Domain, range: Range<u64>) {
        if let Some(table) = self.domains.lock().get_mut(&domain) {
            table.unmap(range);
        }
    }

    fn commit(&self, domain: Domain) {
        let unused = (self.domains.lock().get_mut(&domain)).map(Table::take_unused);
        self.invalidate(Invalidation::Domain(domain));
        drop(unused);
    }

    fn attach(
        &self,
        function: Bdf,
        requester: Bdf,
        domain: Option<Domain>,
    ) -> Result<(), OutOfFrames> {
        let Some(unit) = self.dmar.unit_of(function.0).map(|n| &self.units[n]) else {
            return Ok(());
        };
        unit.detach(requester);
        domain.map_or(Ok(()), |domain| {
            let root = self.with_table(domain, |table| table.root())?;
            unit.attach(requester, domain, root, self.format.levels)
        })
    }

    fn enable(&self) {
        let table = self.remapping.as_ref().map(RemappingTable::register);
        self.units.iter().for_each(|unit| unit.enable(table));
        let remapping = if table.is_some() { "with" } else { "without" };
        let count = self.units.len();
        log::info!("{count} x VT-d IOMMU, {remapping} interrupt remapping");
    }

    fn allocate_entry(&self) -> Option<u16> {
        self.remapping.as_ref()?.allocate()
    }

    fn remap(&self, entry: u16, origin: Origin, apic_id: u32, vector: u8) -> Option<Msi> {
        let level = matches!(origin, Origin::Line(line) if line.level_triggered);
        let requester = self.requester(origin)?;
        (self.remapping.as_ref()?).set(entry, requester, apic_id, vector, level)?;
        self.invalidate(Invalidation::Interrupt(entry));
        Some(remapping::message(entry))
    }

    fn free_entry(&self, entry: u16) {
        if let Some(table) = &self.remapping {
            table.clear(entry);
            self.invalidate(Invalidation::Interrupt(entry));
            table.free(entry);
        }
    }

    fn next_fault(&self) -> Option<Fault> {
        self.units.iter().find_map(Unit::next_fault)
    }
}
