//! One VM's share of the board. It exists for the whole run, whether or not the VM does.

use alloc::{sync::Arc, vec::Vec};
use core::sync::atomic::Ordering::SeqCst;

use bulkhead_devices::pci::RootBus;
use bulkhead_hal::{IoRegion, Line};
use bulkhead_loader::IntxRoute;
use bulkhead_mm::{DeviceRange, MmioKind};
use bulkhead_scenario::{Bdf, Vm, VmKind};
use bulkhead_types::{IoRange, Width};
use spin::Mutex;

use crate::dma;
use crate::function::Assigned;
use crate::guest::VmHandle;
use crate::inventory::Inventory;
use crate::refusal::{Reason, Refusal, Subject};
use crate::reset::Reset;
use crate::resources::{AssignedResources, MmioRange, VpciSlot};
use crate::routes::{Routes, Target};
use crate::source::Source;

pub struct Assignment {
    pub(crate) vm: usize,
    pub(crate) inventory: &'static Inventory,
    pub(crate) routes: Arc<Routes>,
    pub(crate) bus: Arc<RootBus>,
    pub(crate) intx_routes: Vec<IntxRoute>,
    /// Physical ports outside of any BAR. Those that the scenario lists come first.
    pub(crate) ports: Vec<&'static DeviceRange>,
    /// The registers that the scenario lists.
    pub(crate) listed_mmio: Vec<MmioRange>,
    pub(crate) resources: Mutex<AssignedResources>,
}

impl Assignment {
    pub(crate) fn config(&self) -> &'static Vm {
        &self.inventory.scenario.vms[self.vm]
    }

    fn handle(&self) -> &'static VmHandle {
        &self.inventory.handles[self.vm]
    }

    pub(crate) fn refusal(&self, subject: Subject, reason: impl Into<Reason>) -> Refusal {
        Refusal { vm: self.inventory.vm(self.vm), subject, reason: reason.into() }
    }

    pub(crate) fn warn(&self, subject: Subject, reason: impl Into<Reason>) {
        let refusal = self.refusal(subject, reason);
        self.inventory.log.warn_ratelimited(
            Some(self.vm),
            refusal.about(),
            format_args!("{refusal}"),
        );
    }

    /// Which pin of the VM's IOAPIC each slot's INTx leads to.
    pub fn intx_routes(&self) -> &[IntxRoute] {
        &self.intx_routes
    }

    /// The ports that the guest reaches without a VM exit.
    pub fn listed_ports(&self) -> impl Iterator<Item = &IoRegion> {
        self.ports.iter().take(self.config().passthrough.ports.len()).map(|ports| ports.region())
    }

    /// The physical ports that hold all of an access, and its offset in them.
    pub fn ports_at(&self, port: u64, width: Width) -> Option<(&IoRegion, u64)> {
        self.ports.iter().find_map(|ports| {
            let IoRange { base, size, .. } = ports.region().range();
            let offset = port.checked_sub(base)?;
            (offset + width as u64 <= size).then_some((ports.region(), offset))
        })
    }

    /// Maps the devices of a VM that has just been built and put in its handle, and lets them reach
    /// its RAM.
    pub fn connect(&self) -> Result<(), Refusal> {
        let resources = self.resources.lock();
        self.map(&resources);
        if let Some(range) = resources.mmio.iter().find(|range| !self.is_mapped(range)) {
            return Err(self.refusal(Subject::Range(range.physical()), Reason::Unmappable));
        }
        for function in resources.functions() {
            let attached = dma::attach(self.inventory, function.physical, self.vm);
            attached.map_err(|error| self.refusal(Subject::Dma, error))?;
        }
        Ok(())
    }

    /// Lets the devices of a VM that is about to start do DMA and interrupt.
    pub fn start(&self) {
        let mut resources = self.resources.lock();
        self.handle().set_running(true);
        self.refresh(&mut resources);
    }

    /// Ends the DMA and interrupts of a VM whose vCPUs have stopped, and begins to reset its
    /// devices. Any earlier reset must be over.
    pub fn begin_stop(&self) {
        let mut resources = self.resources.lock();
        if !self.handle().is_running() {
            return;
        }
        self.handle().set_running(false);
        resources.functions().for_each(Assigned::stop);
        self.forget_lines(|_| true);
        // The Service VM's devices go to nobody else, and one of them may be showing our messages.
        if self.config().kind != VmKind::Service {
            resources.reset = Reset::begin(resources.functions().map(|function| function.physical));
        }
    }

    /// Takes the next step of the devices' reset if it is due, and says whether that is over.
    pub fn advance_reset(&self) -> bool {
        self.resources.lock().reset.advance(self.inventory.host)
    }

    /// Makes the VM's address space follow its BARs, and says whether anything was unmapped.
    pub fn remap(&self) -> bool {
        self.map(&self.resources.lock())
    }

    fn map(&self, resources: &AssignedResources) -> bool {
        let wanted = resources.mmio_mappings();
        self.handle().with(|guest| guest.set_mmio(MmioKind::Device, wanted)).unwrap_or(false)
    }

    pub(crate) fn is_mapped(&self, range: &MmioRange) -> bool {
        self.handle().with(|guest| guest.memory().has_mmio(&range.mapping())).unwrap_or(false)
    }

    /// Makes mappings, lines and devices follow what the VM has.
    pub(crate) fn refresh(&self, resources: &mut AssignedResources) {
        self.map(resources);
        // While the Service VM had lent one of its functions, another VM may have got its line.
        let is_ours = |(line, _): &(Line, u8)| !self.inventory.is_driven_by_other(*line, self.vm);
        let lines = Vec::from_iter(resources.all_lines().filter(is_ours));
        self.forget_lines(|source| lines.iter().all(|&(line, _)| Source::Line(line) != source));
        for slot in &resources.slots {
            slot.function
                .physical
                .drives_line
                .store(slot.intx.as_ref().is_some_and(is_ours), SeqCst);
        }
        if self.handle().is_running() && resources.reset.is_over() {
            for (line, pin) in lines {
                self.routes.set(Source::Line(line), Some(Target::Pin(pin)));
            }
            resources.functions().for_each(Assigned::sync);
        }
    }

    fn forget_lines(&self, which: impl Fn(Source) -> bool) {
        self.routes.forget(|source| source.function().is_none() && which(source));
    }

    pub(crate) fn plug(
        &self,
        resources: &mut AssignedResources,
        slot: VpciSlot,
    ) -> Result<(), Reason> {
        let plugged = self.bus.plug(slot.slot.0, slot.function.clone());
        plugged.map_err(|occupied| Reason::Slot(slot.slot, occupied))?;
        resources.slots.push(slot);
        Ok(())
    }

    /// Takes the function with this physical address off the bus.
    pub(crate) fn unplug(
        &self,
        resources: &mut AssignedResources,
        address: Bdf,
    ) -> Result<VpciSlot, Reason> {
        let index = resources.slots.iter().position(|slot| slot.is(address));
        let slot = resources.slots.remove(index.ok_or(Reason::NotAssigned)?);
        self.bus.unplug(slot.slot.0);
        self.refresh(resources);
        slot.function.silence();
        Ok(slot)
    }

    /// Unmasks the sources whose throttling is over.
    pub fn tick(&self) {
        self.routes.tick();
    }

    /// The guest is ending the level-triggered interrupt of an IOAPIC pin.
    pub fn eoi(&self, pin: u8) {
        self.routes.eoi(pin);
    }

    /// A vCPU has taken over its real APIC, or the guest has changed an entry of its IOAPIC.
    pub fn retarget(&self) {
        self.routes.retarget();
    }
}
