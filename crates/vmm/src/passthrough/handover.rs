//! Moves devices between the Service VM and a post-launched VM, which is not running.
//!
//! A request that is refused changes nothing, and its reason goes to the log. The Service VM's
//! holdings are locked after the other VM's, and never for the time of a reset.

use alloc::{sync::Arc, vec::Vec};

use bulkhead_abi::{
    Errno, InterruptKind, InterruptMonitor, MmioDevice, MonitorCommand, PassthroughInterrupt,
    PciDevice, VirtualDevice, VirtualDeviceKind, padded_text,
};
use bulkhead_devices::IoRange;
use bulkhead_devices::pci::Ivshmem;
use bulkhead_scenario::Bdf;

use super::function::Assigned;
use super::furnish::{checked_pin, legacy_channels, place};
use super::holdings::{Device, Direct, Holdings, Link, Member};
use super::refusal::{Reason, Subject};
use super::reset::Reset;
use super::scan::PAGE;
use super::{Attachment, Line, layout};

/// The two sides of a handover.
#[derive(Clone, Copy)]
pub struct Handover<'a> {
    pub(super) service: &'a Attachment,
    pub(super) target: &'a Attachment,
}

impl Handover<'_> {
    fn attempt(
        self,
        subject: Subject,
        change: impl FnOnce(&mut Holdings) -> Result<(), Reason>,
    ) -> Result<(), Errno> {
        let mut holdings = self.target.holdings.lock();
        let result = change(&mut holdings);
        self.target.refresh(&mut holdings);
        result.map_err(|reason| {
            let errno = match reason {
                Reason::Missing | Reason::NotAssigned => Errno::NoDevice,
                Reason::Taken(_) | Reason::SharedLine(..) | Reason::Slot(..) => Errno::Busy,
                Reason::OutOfFrames(_) | Reason::NoRoom(_) => Errno::NoMemory,
                _ => Errno::Invalid,
            };
            self.target.complain(subject, reason);
            errno
        })
    }

    pub fn assign_function(self, request: &PciDevice) -> Result<(), Errno> {
        let Self { service, target } = self;
        let (address, slot) = (Bdf(request.physical_bdf), Bdf(request.virtual_bdf));
        self.attempt(Subject::Function(address), |holdings| {
            let physical = target.inventory.function(address)?;
            let objections = target.inventory.objections(physical, target.vm).into_iter();
            let legacy = legacy_channels(physical).map(|_| Reason::LegacyPorts);
            if let Some(reason) = objections.chain(legacy).next() {
                return Err(reason);
            }
            target.check_slot(slot)?;
            let mut function = Assigned::new(physical, target.routes.clone(), true);
            place(holdings, &mut function.config, request.bars)?;
            function.show_intx(request.interrupt_pin, request.interrupt_line);

            let lent = service.dismiss(&mut service.holdings.lock(), |member| member.is(address));
            let lent = lent.map_err(|_| Reason::Taken(&target.config().name))?;
            physical.set_owner(Some(target.vm));
            Reset::begin([physical]).finish(target.inventory.hardware);
            if let Err(error) = target.attach_dma(physical) {
                self.give_back(lent);
                return Err(error.into());
            }
            holdings.borrowed_members.push(lent);
            let (device, intx) = (Device::Physical(Arc::new(function)), None);
            target.admit(holdings, Member { slot, device, intx })
        })
    }

    pub fn deassign_function(self, request: &PciDevice) -> Result<(), Errno> {
        let address = Bdf(request.physical_bdf);
        self.attempt(Subject::Function(address), |holdings| self.return_function(holdings, address))
    }

    fn return_function(self, holdings: &mut Holdings, address: Bdf) -> Result<(), Reason> {
        let gone = self.target.dismiss(holdings, |member| member.is(address))?;
        // The line goes with it.
        let shares_it = |member: &&mut Member| member.intx.map(|i| i.0) == gone.intx.map(|i| i.0);
        (holdings.members.iter_mut().filter(shares_it)).for_each(|member| member.intx = None);
        self.target.refresh(holdings);
        // The VM's stop has reset the device already, if the VM has run at all.
        let lent = (holdings.borrowed_members).extract_if(.., |member| member.is(address));
        lent.for_each(|member| self.give_back(member));
        Ok(())
    }

    fn give_back(self, member: Member) {
        let service = self.service;
        if let Some(Assigned { physical, .. }) = member.assigned() {
            physical.set_owner(Some(service.vm));
            // If it cannot join the Service VM's domain, it must still leave the other.
            service.detach_dma(physical);
            if let Err(error) = service.attach_dma(physical) {
                service.complain(Subject::Function(physical.address), error);
            }
        }
        let mut holdings = service.holdings.lock();
        // Nothing but a placeholder can have taken its slot.
        service.admit(&mut holdings, member).ok();
        service.refresh(&mut holdings);
    }

    /// Leads a function's INTx to a pin of the VM, or with `connect` false, nowhere.
    pub fn route_intx(self, request: &PassthroughInterrupt, connect: bool) -> Result<(), Errno> {
        let (target, address) = (self.target, Bdf(request.physical_bdf));
        if InterruptKind::try_from(request.kind)? != InterruptKind::Intx {
            return Err(Errno::Invalid);
        }
        self.attempt(Subject::Function(address), |holdings| {
            let is_it =
                |member: &Member| member.is(address) && member.slot.0 == request.virtual_bdf;
            let index = holdings.members.iter().position(is_it);
            let index = index.ok_or(Reason::NotAssigned)?;
            let mut intx = None;
            if connect {
                let line =
                    (target.inventory).own_line(target.inventory.function(address)?, target.vm)?;
                let pin = checked_pin(request.virtual_pin)?;
                // One line drives one pin, and one pin has one line.
                let differs = |(other, at): (Line, u8)| (other.gsi == line.gsi) != (at == pin);
                if holdings.all_lines().any(differs) {
                    return Err(Reason::NoPin);
                }
                intx = Some((line, pin));
            }
            holdings.members[index].intx = intx;
            Ok(())
        })
    }

    /// Each resource must be a whole range that the scenario lists for one of the two VMs.
    pub fn assign_windows(self, request: &MmioDevice) -> Result<(), Errno> {
        let (wanted, subject) = windows_of(request)?;
        self.attempt(subject, |holdings| {
            let mut service = self.service.holdings.lock();
            let on_offer = [service.windows.clone(), self.target.listed_windows()].concat();
            if !wanted.iter().all(|window| is_among(window, &on_offer)) {
                return Err(Reason::NotListed);
            }
            let before = holdings.windows.clone();
            holdings.windows.retain(|old| !is_among(old, &wanted));
            holdings.windows.extend(wanted.iter().cloned());
            self.target.refresh(holdings);
            if !wanted.iter().all(|window| holdings.mapped.contains(window)) {
                holdings.windows = before;
                return Err(Reason::Unmappable);
            }
            let lent = service.windows.extract_if(.., |old| is_among(old, &wanted));
            holdings.borrowed_windows.extend(lent);
            self.service.refresh(&mut service);
            Ok(())
        })
    }

    pub fn deassign_windows(self, request: &MmioDevice) -> Result<(), Errno> {
        let (windows, subject) = windows_of(request)?;
        self.attempt(subject, |holdings| {
            if !windows.iter().all(|w| holdings.windows.contains(w)) {
                return Err(Reason::NotAssigned);
            }
            self.return_windows(holdings, &windows);
            Ok(())
        })
    }

    fn return_windows(self, holdings: &mut Holdings, windows: &[Direct]) {
        holdings.windows.retain(|old| !is_among(old, windows));
        self.target.refresh(holdings);
        let mut service = self.service.holdings.lock();
        let lent = (holdings.borrowed_windows).extract_if(.., |old| is_among(old, windows));
        service.windows.extend(lent);
        self.service.refresh(&mut service);
    }

    /// The link that a request names, and its slot.
    fn link_of(self, request: &VirtualDevice) -> Result<(Link, Bdf), Errno> {
        let slot = u16::try_from(request.virtual_bdf).map_err(|_| Errno::Invalid)?;
        let link = match VirtualDeviceKind::try_from(request.kind)? {
            VirtualDeviceKind::SharedMemory => {
                let name = padded_text(&request.arguments).ok_or(Errno::Invalid)?;
                let name = name.strip_prefix("hv:/").unwrap_or(name);
                let mut regions = self.target.inventory.scenario.shared_memory.iter();
                Link::Memory((regions.position(|r| r.name == name)).ok_or(Errno::Invalid)?)
            }
            VirtualDeviceKind::Uart => {
                let [low, high, ..] = request.arguments;
                Link::Serial(u16::from_le_bytes([low, high]).into())
            }
        };
        Ok((link, Bdf(slot)))
    }

    pub fn add_link(self, request: &VirtualDevice) -> Result<(), Errno> {
        let (link, slot) = self.link_of(request)?;
        let size = u64::from(request.bar_sizes[Ivshmem::MEMORY_BAR]);
        self.attempt(self.target.subject(link), |holdings| match link {
            Link::Memory(index) if self.target.links.regions[index].size != size => {
                Err(Reason::NotListed)
            }
            _ => (self.target).add_link(holdings, link, slot, request.bar_addresses),
        })
    }

    pub fn remove_link(self, request: &VirtualDevice) -> Result<(), Errno> {
        let (link, slot) = self.link_of(request)?;
        let is_it = |member: &Member| member.link() == Some(link) && member.slot == slot;
        self.attempt(self.target.subject(link), |holdings| {
            self.target.dismiss(holdings, is_it).map(drop)
        })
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

    /// Gives everything back, and leaves what the scenario lists ready for the VM's next life.
    pub(super) fn release(self) {
        let target = self.target;
        let mut holdings = target.holdings.lock();
        for address in Vec::from_iter(holdings.assigned().map(|f| f.physical.address)) {
            self.return_function(&mut holdings, address).ok();
        }
        let windows = holdings.windows.clone();
        self.return_windows(&mut holdings, &windows);
        while target.dismiss(&mut holdings, |_| true).is_ok() {}
        target.clear_dma();
        target.routes.delay(0);
        holdings.free = layout::windows(target.inventory, target.config().kind).1;
        holdings.windows = target.listed_windows();
        target.contact.set(None);
        // The same links fitted at boot.
        target.furnish_links(&mut holdings);
    }
}

fn windows_of(request: &MmioDevice) -> Result<(Vec<Direct>, Subject), Errno> {
    let used = request.resources.iter().filter(|r| r.size != 0);
    let windows = used.map(|resource| {
        let start = Some(resource.target_gpa).filter(|start| start.is_multiple_of(PAGE))?;
        let guest = start..start.checked_add(resource.size)?;
        Some(Direct::registers(guest, resource.host_address))
    });
    let windows = windows.collect::<Option<Vec<_>>>().ok_or(Errno::Invalid)?;
    let first = windows.first().ok_or(Errno::Invalid)?;
    let subject = Subject::Window(IoRange::mmio(first.host, first.size()));
    Ok((windows, subject))
}

/// Whether one of `others` has the same physical registers.
fn is_among(window: &Direct, others: &[Direct]) -> bool {
    (others.iter()).any(|other| (other.host, other.size()) == (window.host, window.size()))
}
