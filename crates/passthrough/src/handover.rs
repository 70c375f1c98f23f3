//! Moves devices between the Service VM and a post-launched VM, which is not running.
//!
//! A request that is refused changes nothing, and its reason goes to the log. None may be made while
//! the VM's devices are being reset. The Service VM's resources are locked after the other VM's.

use alloc::{sync::Arc, vec::Vec};
use core::task::Poll;

use bulkhead_abi::{
    Errno, InterruptKind, InterruptMonitor, MmioDevice, MonitorCommand, PassthroughInterrupt,
    PciDevice,
};
use bulkhead_hal::Line;
use bulkhead_scenario::Bdf;
use bulkhead_types::{GuestPhys, IoRange, PAGE_SIZE, ensure};

use crate::assign::{checked_pin, legacy_channels};
use crate::assignment::Assignment;
use crate::dma;
use crate::function::Assigned;
use crate::refusal::{Reason, Subject};
use crate::reset::Reset;
use crate::resources::{AssignedResources, MmioRange, VpciSlot};

/// The two sides of a handover.
#[derive(Clone, Copy)]
pub struct Handover<'a> {
    pub(crate) service: &'a Assignment,
    pub(crate) target: &'a Assignment,
}

impl Handover<'_> {
    fn attempt(
        self,
        subject: Subject,
        change: impl FnOnce(&mut AssignedResources) -> Result<(), Reason>,
    ) -> Result<(), Errno> {
        let mut resources = self.target.resources.lock();
        let result = change(&mut resources);
        self.target.refresh(&mut resources);
        result.map_err(|reason| {
            let errno = match reason {
                Reason::Missing | Reason::NotAssigned => Errno::NoDevice,
                Reason::Taken(_) | Reason::SharedLine(..) | Reason::Slot(..) => Errno::Busy,
                Reason::OutOfFrames(_) | Reason::NoRoom(_) => Errno::NoMemory,
                _ => Errno::Invalid,
            };
            self.target.warn(subject, reason);
            errno
        })
    }

    /// The function changes hands at once, and is then reset. If that takes time this is pending,
    /// and the caller repeats the request once the reset is over.
    pub fn assign_function(self, request: &PciDevice) -> Poll<Result<(), Errno>> {
        let address = Bdf(request.physical_bdf);
        let mut is_resetting = false;
        self.attempt(Subject::Function(address), |resources| {
            if resources.unanswered.contains(&address) {
                resources.unanswered.retain(|&other| other != address);
                return Ok(());
            }
            self.move_function(resources, request)?;
            is_resetting = !resources.reset.is_over();
            if is_resetting {
                resources.unanswered.push(address);
            }
            Ok(())
        })?;
        if is_resetting { Poll::Pending } else { Poll::Ready(Ok(())) }
    }

    fn move_function(
        self,
        resources: &mut AssignedResources,
        request: &PciDevice,
    ) -> Result<(), Reason> {
        let Self { service, target } = self;
        let (inventory, slot) = (target.inventory, Bdf(request.virtual_bdf));
        let physical = inventory.function(Bdf(request.physical_bdf))?;
        if let Some(reason) = inventory.check_assignable(physical, target.vm).into_iter().next() {
            return Err(reason);
        }
        ensure(legacy_channels(physical).next().is_none(), Reason::LegacyPorts)?;
        target.bus.check_free(slot.0).map_err(|occupied| Reason::Slot(slot, occupied))?;
        let mut function = Assigned::new(physical, target.routes.clone(), true);
        target.bus.place_bars(&mut function.config, request.bars)?;
        function.show_intx(request.interrupt_pin, request.interrupt_line);

        let lent = service.unplug(&mut service.resources.lock(), physical.address);
        let lent = lent.map_err(|_| Reason::Taken(inventory.vm(target.vm)))?;
        physical.set_owner(Some(target.vm));
        if let Err(error) = dma::attach(inventory, physical, target.vm) {
            self.give_back(lent);
            return Err(error.into());
        }
        resources.reset = Reset::begin([physical]);
        resources.borrowed_slots.push(lent);
        target.plug(resources, VpciSlot { slot, function: Arc::new(function), intx: None })
    }

    pub fn deassign_function(self, request: &PciDevice) -> Result<(), Errno> {
        let address = Bdf(request.physical_bdf);
        self.attempt(Subject::Function(address), |resources| {
            self.return_function(resources, address)
        })
    }

    fn return_function(
        self,
        resources: &mut AssignedResources,
        address: Bdf,
    ) -> Result<(), Reason> {
        let gone = self.target.unplug(resources, address)?;
        resources.unanswered.retain(|&other| other != address);
        // The line goes with it.
        if let Some((line, _)) = gone.intx {
            for slot in &mut resources.slots {
                slot.intx.take_if(|(shared, _)| *shared == line);
            }
        }
        self.target.refresh(resources);
        // The VM's stop has reset the device already, if the VM has run at all.
        for lent in resources.borrowed_slots.extract_if(.., |slot| slot.is(address)) {
            self.give_back(lent);
        }
        Ok(())
    }

    fn give_back(self, slot: VpciSlot) {
        let (service, physical) = (self.service, slot.function.physical);
        physical.set_owner(Some(service.vm));
        // If it cannot join the Service VM's domain, it must still leave the other.
        dma::detach(service.inventory, physical);
        if let Err(error) = dma::attach(service.inventory, physical, service.vm) {
            service.warn(Subject::Function(physical.address), error);
        }
        let mut resources = service.resources.lock();
        // Nothing but a placeholder can have taken its slot.
        _ = service.plug(&mut resources, slot);
        service.refresh(&mut resources);
    }

    /// Routes a function's INTx to a pin of the VM, or removes the route if `connect` is false.
    pub fn route_intx(self, request: &PassthroughInterrupt, connect: bool) -> Result<(), Errno> {
        let (inventory, address) = (self.target.inventory, Bdf(request.physical_bdf));
        ensure(InterruptKind::try_from(request.kind)? == InterruptKind::Intx, Errno::Invalid)?;
        self.attempt(Subject::Function(address), |resources| {
            let is_it = |slot: &VpciSlot| slot.is(address) && slot.slot.0 == request.virtual_bdf;
            let index = resources.slots.iter().position(is_it).ok_or(Reason::NotAssigned)?;
            let mut intx = None;
            if connect {
                let line = inventory.own_line(inventory.function(address)?, self.target.vm)?;
                let pin = checked_pin(request.virtual_pin)?;
                // One line drives one pin, and one pin has one line.
                let agrees = |(other, at): (Line, u8)| (other.gsi == line.gsi) == (at == pin);
                ensure(resources.all_lines().all(agrees), Reason::NoPin)?;
                intx = Some((line, pin));
            }
            resources.slots[index].intx = intx;
            Ok(())
        })
    }

    /// Each resource must be a whole range that the scenario lists for one of the two VMs.
    pub fn assign_mmio(self, request: &MmioDevice) -> Result<(), Errno> {
        let (requested, subject) = ranges_of(request)?;
        self.attempt(subject, |resources| {
            let mut service = self.service.resources.lock();
            let on_offer = [&service.mmio[..], &self.target.listed_mmio].concat();
            let find = |&(start, physical): &(GuestPhys, IoRange)| {
                let offered = on_offer.iter().find(|range| range.physical() == physical)?;
                Some(MmioRange { start, ..*offered })
            };
            let wanted: Vec<_> =
                requested.iter().map(find).collect::<Option<_>>().ok_or(Reason::NotListed)?;
            let give_lent_to = |vm| {
                let lent = service.mmio.iter().filter(|range| range.is_among(&wanted));
                lent.for_each(|range| range.registers.set_owner(Some(vm)));
            };

            let before = resources.mmio.clone();
            resources.mmio.retain(|old| !old.is_among(&wanted));
            resources.mmio.extend(&wanted);
            give_lent_to(self.target.vm);
            self.target.refresh(resources);
            if !wanted.iter().all(|range| self.target.is_mapped(range)) {
                resources.mmio = before;
                give_lent_to(self.service.vm);
                return Err(Reason::Unmappable);
            }
            resources
                .borrowed_mmio
                .extend(service.mmio.extract_if(.., |old| old.is_among(&wanted)));
            self.service.refresh(&mut service);
            Ok(())
        })
    }

    pub fn deassign_mmio(self, request: &MmioDevice) -> Result<(), Errno> {
        let (requested, subject) = ranges_of(request)?;
        self.attempt(subject, |resources| {
            let find = |&wanted: &(GuestPhys, IoRange)| {
                resources
                    .mmio
                    .iter()
                    .copied()
                    .find(|range| (range.start, range.physical()) == wanted)
            };
            let ranges: Vec<_> =
                requested.iter().map(find).collect::<Option<_>>().ok_or(Reason::NotAssigned)?;
            self.return_mmio(resources, &ranges);
            Ok(())
        })
    }

    fn return_mmio(self, resources: &mut AssignedResources, ranges: &[MmioRange]) {
        resources.mmio.retain(|old| !old.is_among(ranges));
        self.target.refresh(resources);
        let mut service = self.service.resources.lock();
        for lent in resources.borrowed_mmio.extract_if(.., |old| old.is_among(ranges)) {
            lent.registers.set_owner(Some(self.service.vm));
            service.mmio.push(lent);
        }
        self.service.refresh(&mut service);
    }

    /// Fills in `request`, or acts on it. Unlike the others, this works on a running VM.
    pub fn monitor(self, request: &mut InterruptMonitor) -> Result<(), Errno> {
        const LONGEST_DELAY_MS: u64 = 10_000;
        match MonitorCommand::try_from(request.command)? {
            MonitorCommand::GetCounts => {
                request.count = 0;
                let pairs = request.buffer.as_chunks_mut().0.iter_mut();
                for (pair, (source, route)) in pairs.zip(self.target.routes.list()) {
                    *pair = [source.number(), route.count];
                    request.count += 2;
                }
            }
            MonitorCommand::Delay if request.buffer[0] <= LONGEST_DELAY_MS => {
                self.target.routes.delay(request.buffer[0] as u32);
            }
            MonitorCommand::Delay => return Err(Errno::Invalid),
        }
        Ok(())
    }

    /// Takes everything from a VM that has stopped for good, and leaves what the scenario lists
    /// ready for the next VM in its place. No device reaches its memory once this returns.
    pub fn release(self) {
        let mut resources = self.target.resources.lock();
        for address in Vec::from_iter(resources.functions().map(|it| it.physical.address)) {
            _ = self.return_function(&mut resources, address);
        }
        let ranges = resources.mmio.clone();
        self.return_mmio(&mut resources, &ranges);
        self.target.routes.delay(0);
        resources.mmio = self.target.listed_mmio.clone();
    }
}

/// Where the guest is to see each range of registers that a request names, and the first of them.
fn ranges_of(request: &MmioDevice) -> Result<(Vec<(GuestPhys, IoRange)>, Subject), Errno> {
    let mut ranges = Vec::new();
    for resource in request.resources.iter().filter(|resource| resource.size != 0) {
        let start = resource.target_gpa;
        let is_sound =
            start.is_multiple_of(PAGE_SIZE as u64) && start.checked_add(resource.size).is_some();
        ensure(is_sound, Errno::Invalid)?;
        ranges.push((GuestPhys::new(start), IoRange::mmio(resource.host_address, resource.size)));
    }
    let &(_, first) = ranges.first().ok_or(Errno::Invalid)?;
    Ok((ranges, Subject::Range(first)))
}
