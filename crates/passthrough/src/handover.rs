//! Moves devices between the Service VM and a post-launched VM, which is not running.
//!
//! A request that is refused changes nothing, and its reason goes to the log. None may be made while
//! the VM's devices are being reset, or while another is under way.

use alloc::{sync::Arc, vec::Vec};
use core::task::Poll;

use bulkhead_abi::{
    Errno, InterruptKind, InterruptMonitor, MmioDevice, MonitorCommand, PassthroughInterrupt,
    PciDevice,
};
use bulkhead_hal::Line;
use bulkhead_scenario::Bdf;
use bulkhead_types::task::yield_now;
use bulkhead_types::{GuestPhys, IoRange, PAGE_SIZE, ensure};

use crate::assign::{checked_pin, legacy_channels};
use crate::assignment::Assignment;
use crate::dma;
use crate::function::Assigned;
use crate::refusal::{Reason, Subject};
use crate::resources::{MmioRange, VpciSlot};

/// The two sides of a handover.
#[derive(Clone, Copy)]
pub struct Handover<'a> {
    pub(crate) service: &'a Assignment,
    pub(crate) target: &'a Assignment,
}

impl Handover<'_> {
    /// Ends a request, whether it has been granted or refused.
    async fn conclude(self, subject: Subject, result: Result<(), Reason>) -> Result<(), Errno> {
        yield_now().await;
        self.target.refresh().await;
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

    /// The function changes hands, and is then reset. If that takes time this is pending, and the
    /// caller repeats the request once the reset is over.
    pub async fn assign_function(self, request: &PciDevice) -> Poll<Result<(), Errno>> {
        let address = Bdf(request.physical_bdf);
        let is_repeated = self.take_unanswered(address);
        let result = if is_repeated { Ok(()) } else { self.move_function(request).await };
        self.conclude(Subject::Function(address), result).await?;
        let mut resources = self.target.resources.lock();
        if resources.reset.is_over() {
            return Poll::Ready(Ok(()));
        }
        resources.unanswered.push(address);
        Poll::Pending
    }

    fn take_unanswered(self, address: Bdf) -> bool {
        let mut resources = self.target.resources.lock();
        resources.unanswered.extract_if(.., |other| *other == address).count() > 0
    }

    async fn move_function(self, request: &PciDevice) -> Result<(), Reason> {
        let Self { service, target } = self;
        let (inventory, slot) = (target.inventory, Bdf(request.virtual_bdf));
        let physical = inventory.function(Bdf(request.physical_bdf))?;
        if let Some(reason) = inventory.check_assignable(physical, target.vm).into_iter().next() {
            return Err(reason);
        }
        ensure(legacy_channels(physical).next().is_none(), Reason::LegacyPorts)?;
        target.bus.check_free(slot.0).map_err(|occupied| Reason::Slot(slot, occupied))?;
        yield_now().await;
        let mut function = Assigned::new(physical, target.routes.clone(), true);
        yield_now().await;
        dma::prepare(inventory, physical, target.vm).await?;
        target.bus.place_bars(&mut function.config, request.bars)?;
        function.show_intx(request.interrupt_pin, request.interrupt_line);
        yield_now().await;

        let lent = service.unplug(physical.address).await;
        let lent = lent.map_err(|_| Reason::Taken(inventory.vm(target.vm)))?;
        physical.set_owner(Some(target.vm));
        yield_now().await;
        if let Err(error) = dma::attach(inventory, physical, target.vm).await {
            self.give_back(lent).await;
            return Err(error.into());
        }
        yield_now().await;
        let mut resources = target.resources.lock();
        inventory.begin_reset(physical, &mut resources.reset);
        resources.borrowed_slots.push(lent);
        target.plug(&mut resources, VpciSlot { slot, function: Arc::new(function), intx: None })
    }

    pub async fn deassign_function(self, request: &PciDevice) -> Result<(), Errno> {
        let address = Bdf(request.physical_bdf);
        self.conclude(Subject::Function(address), self.return_function(address).await).await
    }

    async fn return_function(self, address: Bdf) -> Result<(), Reason> {
        let gone = self.target.unplug(address).await?;
        self.take_unanswered(address);
        // The line goes with it.
        if let Some((line, _)) = gone.intx {
            for slot in &mut self.target.resources.lock().slots {
                slot.intx.take_if(|(shared, _)| *shared == line);
            }
        }
        self.target.refresh().await;
        // The VM's stop has reset the device already, if the VM has run at all.
        let is_it = |slot: &mut VpciSlot| slot.is(address);
        let lent = self.target.resources.lock().borrowed_slots.extract_if(.., is_it).next();
        if let Some(lent) = lent {
            self.give_back(lent).await;
        }
        Ok(())
    }

    async fn give_back(self, slot: VpciSlot) {
        let (service, physical) = (self.service, slot.function.physical);
        physical.set_owner(Some(service.vm));
        // If it cannot join the Service VM's domain, it must still leave the other.
        dma::detach(service.inventory, physical);
        yield_now().await;
        if let Err(error) = dma::attach(service.inventory, physical, service.vm).await {
            service.warn(Subject::Function(physical.address), error);
        }
        // Nothing but a placeholder can have taken its slot.
        _ = service.plug(&mut service.resources.lock(), slot);
        yield_now().await;
        service.refresh().await;
    }

    /// Routes a function's INTx to a pin of the VM, or removes the route if `connect` is false.
    pub async fn route_intx(
        self,
        request: &PassthroughInterrupt,
        connect: bool,
    ) -> Result<(), Errno> {
        ensure(InterruptKind::try_from(request.kind)? == InterruptKind::Intx, Errno::Invalid)?;
        let subject = Subject::Function(Bdf(request.physical_bdf));
        self.conclude(subject, self.note_intx(request, connect)).await
    }

    fn note_intx(self, request: &PassthroughInterrupt, connect: bool) -> Result<(), Reason> {
        let (inventory, address) = (self.target.inventory, Bdf(request.physical_bdf));
        let mut resources = self.target.resources.lock();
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
    }

    /// Each resource must be a whole range that the scenario lists for one of the two VMs.
    pub async fn assign_mmio(self, request: &MmioDevice) -> Result<(), Errno> {
        let (requested, subject) = ranges_of(request)?;
        self.conclude(subject, self.move_mmio(&requested).await).await
    }

    async fn move_mmio(self, requested: &[(GuestPhys, IoRange)]) -> Result<(), Reason> {
        let Self { service, target } = self;
        let of_service = service.resources.lock().mmio.clone();
        let find = |&(start, physical): &(GuestPhys, IoRange)| {
            let mut on_offer = of_service.iter().chain(&target.listed_mmio);
            Some(MmioRange { start, ..*on_offer.find(|range| range.physical() == physical)? })
        };
        let wanted: Vec<_> =
            requested.iter().map(find).collect::<Option<_>>().ok_or(Reason::NotListed)?;
        let (lent, kept): (Vec<_>, Vec<_>) = of_service.iter().partition(|it| it.is_among(&wanted));
        let give_lent_to =
            |vm| lent.iter().for_each(|it: &MmioRange| it.registers.set_owner(Some(vm)));

        let before = target.resources.lock().mmio.clone();
        let others = before.iter().filter(|old| !old.is_among(&wanted));
        target.resources.lock().mmio = others.chain(&wanted).copied().collect();
        give_lent_to(target.vm);
        target.refresh().await;
        if !wanted.iter().all(|range| target.is_mapped(range)) {
            target.resources.lock().mmio = before;
            give_lent_to(service.vm);
            // One of its vCPUs may have found that they were not its own, and unmapped them.
            service.settle().await;
            return Err(Reason::Unmappable);
        }
        target.resources.lock().borrowed_mmio.extend(lent);
        service.resources.lock().mmio = kept;
        service.refresh().await;
        Ok(())
    }

    pub async fn deassign_mmio(self, request: &MmioDevice) -> Result<(), Errno> {
        let (requested, subject) = ranges_of(request)?;
        let assigned = self.target.resources.lock().mmio.clone();
        let find = |&wanted: &(GuestPhys, IoRange)| {
            assigned.iter().copied().find(|range| (range.start, range.physical()) == wanted)
        };
        let ranges: Option<Vec<_>> = requested.iter().map(find).collect();
        if let Some(ranges) = &ranges {
            self.return_mmio(ranges).await;
        }
        self.conclude(subject, ensure(ranges.is_some(), Reason::NotAssigned)).await
    }

    async fn return_mmio(self, ranges: &[MmioRange]) {
        let Self { service, target } = self;
        target.resources.lock().mmio.retain(|old| !old.is_among(ranges));
        target.refresh().await;
        let is_returned = |old: &mut MmioRange| old.is_among(ranges);
        let lent =
            Vec::from_iter(target.resources.lock().borrowed_mmio.extract_if(.., is_returned));
        if !lent.is_empty() {
            lent.iter().for_each(|range| range.registers.set_owner(Some(service.vm)));
            service.resources.lock().mmio.extend(lent);
            service.refresh().await;
        }
    }

    /// Fills in `request`, or acts on it. Unlike the others, this works on a running VM.
    pub fn monitor(self, request: &mut InterruptMonitor) -> Result<(), Errno> {
        const LONGEST_DELAY_MS: u64 = 10_000;
        match MonitorCommand::try_from(request.command)? {
            MonitorCommand::GetCounts => {
                request.count = 0;
                let pairs = request.buffer.as_chunks_mut().0.iter_mut();
                for (pair, (source, status)) in pairs.zip(self.target.routes.statuses()) {
                    *pair = [source.number(), status.count()];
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
    /// ready for the next VM in its place. No device reaches its memory once this is over.
    pub async fn release(self) {
        let target = self.target;
        for function in target.functions() {
            _ = self.return_function(function.physical.address).await;
        }
        let ranges = target.resources.lock().mmio.clone();
        self.return_mmio(&ranges).await;
        target.routes.delay(0);
        target.resources.lock().mmio = target.listed_mmio.clone();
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
