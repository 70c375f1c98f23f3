//! AMD-Vi.
//!
//! All units share one device table. The IOAPICs' interrupts are not remapped: only the hypervisor
//! programs those, and the EOI of a level-triggered line must name the vector that its IOAPIC has.

mod contexts;
mod remapping;
mod unit;

use alloc::{boxed::Box, collections::BTreeMap, vec::Vec};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use bulkhead_hal::{
    DmaContext, DmaRoot, DomainId, Fault, FaultKind, Iommu, Irte, Origin, OutOfFrames, PageSize,
    TableFormat, TableLayout, TableMemory,
};
use bulkhead_platform::PAGE;
use bulkhead_platform::acpi::{Madt, ivrs::Ivrs};
use bulkhead_platform::amd_vi::{self, Access, Command, Dma, Interrupts};
use bulkhead_types::{HostPhys, Msi};
use spin::Mutex;
use unit::{Control, Features, Unit};

use super::error::Error;
use super::memory::{permanent, publish, publish_pair};
use crate::{irq::apic, memory::table_frames::TableFrames};

const REQUESTERS: usize = 1 << 16;
/// How many entries the audit reads at a time.
const ENTRIES_IN_PIECE: usize = 128;

pub struct AmdVi {
    ivrs: Ivrs,
    /// In the order of the IVRS.
    units: Vec<Unit>,
    modes: Control,
    /// By requester.
    devices: &'static [[AtomicU64; 4]],
    /// By requester: its domain, and what keeps that domain's page table alive.
    attached: Mutex<BTreeMap<u16, (DomainId, DmaRoot)>>,
    remapping: Option<Mutex<remapping::Tables>>,
}

impl AmdVi {
    pub fn new(ivrs: Ivrs, madt: &Madt, cpus: usize) -> Result<Self, Error> {
        let units = ivrs.units.iter().map(Unit::new).collect::<Result<Vec<_>, _>>()?;
        let features = units.iter().fold(Features::all(), |common, unit| common & unit.features);
        // An IOAPIC whose requester ID is unknown would be blocked with all the others.
        let knows_ioapics = madt
            .ioapics
            .iter()
            .all(|ioapic| ivrs.ioapics.iter().any(|known| known.id == ioapic.id));
        let remaps = features.contains(Features::GA) && knows_ioapics;
        let mut modes = Control::empty();
        modes.set(Control::GA_EN, remaps);
        modes.set(Control::XT_EN, remaps && apic::is_x2apic() && features.contains(Features::XT));

        let words = permanent(4 * REQUESTERS)?;
        let devices = words.as_chunks::<4>().0;
        let [blocked, _] = Dma::Blocked.words(0);
        let interrupts = if remaps { Interrupts::Blocked } else { Interrupts::Passed }.word();
        for entry in devices {
            entry[0].store(blocked, Relaxed);
            entry[2].store(interrupts, Relaxed);
        }
        TableFrames::write_back(words);
        let remapping = remaps.then(|| Mutex::new(remapping::Tables::new(cpus)));
        let this = Self { ivrs, units, modes, devices, attached: Mutex::default(), remapping };
        for ioapic in &this.ivrs.ioapics {
            this.set_dma(ioapic.requester, Dma::Blocked);
            publish(&devices[usize::from(ioapic.requester)][2], Interrupts::Passed.word());
        }
        Ok(this)
    }

    /// The value of each unit's device table register.
    fn device_table(&self) -> u64 {
        self.devices.as_ptr() as u64 | (size_of_val(self.devices) as u64 / PAGE - 1)
    }

    /// An alias may lie outside of what the IVRS lists, so every unit hears of every change.
    fn run(&self, command: Command) {
        self.units.iter().for_each(|unit| unit.run(command));
    }

    fn set_dma(&self, requester: u16, dma: Dma) {
        let ioapic = self.ivrs.ioapics.iter().find(|ioapic| ioapic.requester == requester);
        let words = dma.words(ioapic.map_or(0, |ioapic| ioapic.system_management));
        publish_pair(&self.devices[usize::from(requester)].as_chunks().0[0], words);
        self.run(Command::InvalidateDevice(requester));
    }
}

impl Iommu for AmdVi {
    /// A function that shares an IOAPIC's requester ID could forge any interrupt. On real boards that
    /// is the SMBus controller, which does no DMA.
    fn covers(&self, function: u16) -> bool {
        let is_ioapic = self.ivrs.ioapics.iter().any(|ioapic| ioapic.requester == function);
        self.ivrs.unit_of(function).is_some() && !is_ioapic
    }

    fn remaps_interrupts(&self) -> bool {
        self.remapping.is_some()
    }

    fn rmrrs(&self, function: u16) -> Vec<Range<HostPhys>> {
        let ranges = self.ivrs.unity_ranges.iter().filter(|it| it.devices.contains(&function));
        ranges.map(|it| HostPhys::new(it.range.start)..HostPhys::new(it.range.end)).collect()
    }

    fn table_layout(&self) -> TableLayout {
        let largest_page = PageSize::Size1G;
        TableLayout { format: TableFormat::AmdVi, largest_page, largest_code_page: largest_page }
    }

    fn flush_iotlb(&self, domain: DomainId) {
        self.run(Command::InvalidateDomain(domain));
    }

    fn attach(
        &self,
        function: u16,
        requester: u16,
        domain: DomainId,
        table: DmaRoot,
    ) -> Result<(), OutOfFrames> {
        self.detach(function, requester);
        let root = table.address().as_u64();
        self.attached.lock().insert(requester, (domain, table));
        self.set_dma(requester, Dma::Translated { domain, root });
        // The domain's number may have been that of a VM which is gone.
        self.flush_iotlb(domain);
        Ok(())
    }

    fn detach(&self, _function: u16, requester: u16) {
        let attached = self.attached.lock().remove(&requester);
        // The table is freed only after this.
        if let Some((domain, _table)) = attached {
            self.set_dma(requester, Dma::Blocked);
            self.flush_iotlb(domain);
        }
    }

    fn enable(&self) {
        self.units.iter().for_each(|unit| unit.enable(self.device_table(), self.modes));
        let remapping = if self.remaps_interrupts() { "with" } else { "without" };
        log::info!("{} x AMD-Vi IOMMU, {remapping} interrupt remapping", self.units.len());
    }

    fn contexts(&self) -> Box<dyn Iterator<Item = Vec<DmaContext>> + '_> {
        if !self.units.iter().all(|unit| unit.obeys(self.device_table())) {
            return Box::new([Vec::from([DmaContext::Unknown])].into_iter());
        }
        Box::new((0..REQUESTERS).step_by(ENTRIES_IN_PIECE).map(|first| {
            let requesters = first..first + ENTRIES_IN_PIECE;
            requesters.filter_map(|it| contexts::of(it as u16, &self.devices[it])).collect()
        }))
    }

    fn alloc_irte(&self) -> Option<Irte> {
        self.remapping.as_ref()?.lock().allocate()
    }

    fn set_irte(&self, irte: Irte, origin: Origin, apic_id: u32, vector: u8) -> Option<Msi> {
        let unremapped = Msi::to(apic_id, vector);
        let Origin::Requester(requester) = origin else { return unremapped };
        if unremapped.is_none() && !self.modes.contains(Control::XT_EN) {
            return None;
        }
        let entry = amd_vi::irte(apic_id, vector);
        let (table, index) = self.remapping.as_ref()?.lock().set(irte, requester, entry)?;
        let (word, value) =
            (&self.devices[usize::from(requester)][2], Interrupts::Remapped(table).word());
        if word.load(SeqCst) != value {
            publish(word, value);
            self.run(Command::InvalidateDevice(requester));
        }
        self.run(Command::InvalidateInterrupts(requester));
        Some(Msi { address: Msi::ADDRESS_BASE, data: index.into() })
    }

    fn free_irte(&self, irte: Irte) {
        let cleared = self.remapping.as_ref().and_then(|tables| tables.lock().free(irte));
        if let Some(requester) = cleared {
            self.run(Command::InvalidateInterrupts(requester));
        }
    }

    fn next_fault(&self) -> Option<Fault> {
        let event = self.units.iter().find_map(Unit::next_event)?;
        let kind = match event.access {
            Access::Read => FaultKind::Read(event.page),
            Access::Write => FaultKind::Write(event.page),
            Access::ReadOrWrite => FaultKind::ReadOrWrite(event.page),
            Access::Interrupt => FaultKind::Interrupt,
        };
        Some(Fault { requester: event.device, kind, reason: event.code })
    }
}
