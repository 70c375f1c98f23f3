//! One VM's share of the board. It exists for the whole run, whether or not the VM does.
//!
//! What it has changes only while the VM is not running, or in one of the Service VM's exclusive
//! hypercalls. So work that goes on in pieces need not keep it locked.

use alloc::{collections::BTreeMap, sync::Arc, vec::Vec};
use core::{ops::Range, sync::atomic::Ordering::SeqCst};

use bulkhead_devices::pci::RootBus;
use bulkhead_hal::IoRegion;
use bulkhead_loader::{IntxRoute, PciRoot};
use bulkhead_mm::{DeviceRange, MmioKind};
use bulkhead_scenario::{Bdf, Vm, VmKind};
use bulkhead_types::task::{TaskLock, yield_now};
use bulkhead_types::{Space, VmSet, Width, screen::VideoMode};
use spin::Mutex;

use crate::dma;
use crate::function::Assigned;
use crate::guest::VmHandle;
use crate::inventory::Inventory;
use crate::listing::Target;
use crate::refusal::{Reason, Refusal, Subject};
use crate::resources::{AssignedResources, MmioRange, VpciSlot};
use crate::routes::Routes;
use crate::screen::Screen;
use crate::source::Source;

pub struct Assignment {
    pub(crate) vm: usize,
    pub(crate) inventory: &'static Inventory,
    pub(crate) routes: Arc<Routes>,
    pub(crate) bus: Arc<RootBus>,
    /// By the number of the bus.
    pub(crate) intx_routes: BTreeMap<u8, Vec<IntxRoute>>,
    /// Physical ports outside of any BAR. Those that the scenario lists come first.
    pub(crate) ports: Vec<&'static DeviceRange>,
    /// The registers that the scenario lists.
    pub(crate) listed_mmio: Vec<MmioRange>,
    pub(crate) resources: Mutex<AssignedResources>,
    /// Keeps two vCPUs from making mappings in the wrong order.
    pub(crate) settling: TaskLock,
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

    /// Notes on each bus of `root` which pin of the VM's IOAPIC each slot's INTx leads to.
    pub fn describe_intx(&self, root: &mut PciRoot) {
        let on = |bus| self.intx_routes.get(&bus).cloned().unwrap_or_default();
        root.intx = on(0);
        root.buses.iter_mut().for_each(|bus| bus.intx = on(bus.number));
    }

    /// The ports that the guest reaches without a VM exit.
    pub fn listed_ports(&self) -> impl Iterator<Item = &IoRegion> {
        self.ports.iter().take(self.config().passthrough.ports.len()).map(|ports| ports.region())
    }

    /// The RAM that a pre-launched VM must not use, since a device's DMA would not arrive there.
    pub fn ram_out_of_reach(&self) -> Vec<Range<u64>> {
        let functions = self.functions().into_iter();
        let functions = functions.filter(|_| self.config().kind == VmKind::PreLaunched);
        functions.flat_map(|it| self.inventory.ram_out_of_reach(it.physical, self.vm)).collect()
    }

    /// Only the Service VM goes on with firmware's screen, since only it finds the function in place.
    fn screen(&self) -> Option<&'static Screen> {
        self.inventory.screen_of(self.vm).filter(|_| self.inventory.service == Some(self.vm))
    }

    pub fn video_mode(&self) -> Option<VideoMode> {
        self.screen().map(|screen| screen.mode)
    }

    /// The physical registers outside of any BAR that hold all of an access, and its offset in them.
    pub fn registers_at(
        &self,
        space: Space,
        address: u64,
        width: Width,
    ) -> Option<(&IoRegion, u64)> {
        let ports = self.ports.iter().map(|ports| ports.region());
        ports.chain(self.screen().into_iter().flat_map(|screen| &screen.vga)).find_map(|region| {
            let range = Some(region.range()).filter(|range| range.space == space)?;
            let offset = address.checked_sub(range.base)?;
            (offset.checked_add(width as u64)? <= range.size).then_some((region, offset))
        })
    }

    /// Maps the devices of a VM that has just been built and put in its handle, and lets them reach
    /// its RAM.
    pub async fn connect(&self) -> Result<(), Refusal> {
        self.settle().await;
        let ranges = self.resources.lock().mmio.clone();
        if let Some(range) = ranges.iter().find(|range| !self.is_mapped(range)) {
            return Err(self.refusal(Subject::Range(range.physical()), Reason::Unmappable));
        }
        for function in self.functions() {
            let attached = dma::attach(self.inventory, function.physical, self.vm).await;
            attached.map_err(|error| self.refusal(Subject::Dma, error))?;
        }
        Ok(())
    }

    pub(crate) fn functions(&self) -> Vec<Arc<Assigned>> {
        self.resources.lock().functions()
    }

    /// Whether one of its devices may reach RAM past the CPUs' caches.
    pub async fn has_dma_without_snooping(&self) -> bool {
        for function in self.functions() {
            let iommu = self.inventory.iommu_over(function.physical);
            let is_forced = iommu.is_some_and(|it| it.table_layout().format.forces_snooping());
            if !is_forced && function.physical.may_skip_snooping() {
                return true;
            }
            yield_now().await;
        }
        false
    }

    /// Lets the devices of a VM that is about to start do DMA and interrupt.
    pub async fn start(&self) {
        if self.inventory.screen_of(self.vm).is_some() {
            self.inventory.hardware.give_up_screen();
        }
        self.handle().set_running(true);
        self.refresh().await;
    }

    /// Ends the DMA and interrupts of a VM whose vCPUs have stopped, and begins to reset its
    /// devices. Any earlier reset must be over.
    pub async fn begin_stop(&self) {
        if !self.handle().is_running() {
            return;
        }
        self.handle().set_running(false);
        for function in self.functions() {
            function.stop();
            yield_now().await;
            function.settle().await;
            // The Service VM's devices go to nobody else, and one may be showing its screen.
            if self.config().kind != VmKind::Service {
                self.inventory.begin_reset(function.physical, &mut self.resources.lock().reset);
                yield_now().await;
            }
        }
        self.routes.forget(|source| source.function().is_none()).await;
    }

    /// Takes the next step of the devices' reset if it is due, and says whether that is over.
    pub fn advance_reset(&self) -> bool {
        self.resources.lock().reset.advance(self.inventory.host)
    }

    /// Makes the hardware and the VM's address space follow its configuration space. A BAR that the
    /// guest has laid over anything else stays unmapped, and the thing beneath stays as it was.
    pub async fn settle(&self) {
        let _settling = self.settling.lock().await;
        let mut wanted = Vec::from_iter(self.resources.lock().mmio.iter().map(MmioRange::mapping));
        for function in self.functions() {
            function.settle().await;
            wanted.extend(function.mmio_mappings());
            yield_now().await;
        }
        let mappable = self.handle().retain_mmio(MmioKind::Device, wanted).await;
        if self.handle().add_mmio(&mappable).await.is_err() {
            self.warn_of_quota("a device's registers");
        }
    }

    /// Tells the VM, and no other, why `what` is not mapped.
    pub fn warn_of_quota(&self, what: &str) {
        let name = &self.config().name;
        let message =
            format_args!("{name}: cannot map {what}: its page tables have used up their quota");
        self.inventory.log.warn_ratelimited(Some(self.vm), VmSet::only(self.vm), message);
    }

    pub(crate) fn is_mapped(&self, range: &MmioRange) -> bool {
        self.handle().with(|guest| guest.memory().has_mmio(&range.mapping())).unwrap_or(false)
    }

    /// Makes mappings, lines and devices follow what the VM has.
    pub(crate) async fn refresh(&self) {
        let all_lines = Vec::from_iter(self.resources.lock().all_lines());
        let mut lines = Vec::new();
        for (line, pin) in all_lines {
            // While the Service VM had lent one of its functions, another VM may have got its line.
            if !self.inventory.is_driven_by_other(line, self.vm) {
                lines.push((line, pin));
            }
            yield_now().await;
        }
        let is_kept = |source| lines.iter().any(|&(line, _)| Source::Line(line) == source);
        self.routes.forget(|source| source.function().is_none() && !is_kept(source)).await;
        let is_live = {
            let resources = self.resources.lock();
            for slot in &resources.slots {
                let drives_line = slot.intx.is_some_and(|intx| lines.contains(&intx));
                slot.function.physical.drives_line.store(drives_line, SeqCst);
            }
            self.handle().is_running() && resources.reset.is_over()
        };
        if is_live {
            for (line, pin) in lines {
                self.routes.set(Source::Line(line), Some(Target::Pin(pin)));
                yield_now().await;
            }
            self.functions().iter().for_each(|function| function.request_sync());
        }
        self.settle().await;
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

    /// Takes the function with this physical address from the VM, and leaves it silent and nobody's.
    pub(crate) async fn unplug(&self, address: Bdf) -> Result<VpciSlot, Reason> {
        let slot = {
            let slots = &mut self.resources.lock().slots;
            let index = slots.iter().position(|slot| slot.is(address));
            slots.remove(index.ok_or(Reason::NotAssigned)?)
        };
        self.bus.unplug(slot.slot.0);
        self.refresh().await;
        // Its next owner must not share its registers with a vCPU that has yet to flush.
        if let Some(memory) = self.handle().memory() {
            memory.flushed().await;
        }
        slot.function.physical.set_owner(None);
        slot.function.silence();
        slot.function.settle().await;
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

    /// A vCPU has taken over its real APIC, or has given it back.
    pub fn retarget(&self) {
        self.routes.retarget();
    }

    /// The guest has changed an entry of its IOAPIC.
    pub fn retarget_pin(&self, pin: u8) {
        self.routes.retarget_pin(pin);
    }
}
