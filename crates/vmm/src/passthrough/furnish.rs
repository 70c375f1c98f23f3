//! Gives a VM what the scenario lists for it, and gives the Service VM the rest.

use alloc::{sync::Arc, vec::Vec};
use core::ops::Range;

use bulkhead_devices::pci::{BarKind, ConfigSpace, Inert, Ivshmem, Occupied, PciBus, PciUart};
use bulkhead_devices::{IoApic, IoRange, Uart};
use bulkhead_loader::{Ecam, IntxRoute};
use bulkhead_scenario::{Bdf, InterruptPassthrough, PciFunction, VmKind};
use spin::Mutex;

use super::function::{Assigned, likeness};
use super::holdings::{Device, Direct, Holdings, Link, Member};
use super::inventory::Inventory;
use super::links::Links;
use super::physical::{Physical, Role, class};
use super::refusal::{Reason, Refusal, Subject};
use super::routes::Routes;
use super::scan::share_a_page;
use super::{Attachment, Line, layout};

/// The pins of a VM's IOAPIC that no ISA device uses.
const PCI_PINS: Range<u8> = 16..IoApic::PINS;

/// Fixed ports, and the ISA interrupt that goes with them.
type IsaDevice = (IoRange, Option<u8>);

/// COM2 to COM4 and the printer port. Any other port outside a BAR may control the whole machine.
const SPARE_ISA_DEVICES: [IsaDevice; 4] = [
    (IoRange::ports(0x2f8, 8), Some(3)),
    (IoRange::ports(0x3e8, 8), None),
    (IoRange::ports(0x2e8, 8), None),
    (IoRange::ports(0x378, 3), Some(7)),
];

/// What an IDE controller uses for its channels that are in compatibility mode.
pub fn legacy_channels(function: &Physical) -> impl Iterator<Item = IsaDevice> {
    /// The bit of the programming interface for native mode, two blocks of ports, and the IRQ.
    const CHANNELS: [(u32, u16, u16, u8); 2] = [(1, 0x1f0, 0x3f6, 14), (4, 0x170, 0x376, 15)];
    let legacy = CHANNELS.into_iter();
    let legacy =
        legacy.filter(|channel| function.is(class::IDE) && function.class & channel.0 == 0);
    legacy.flat_map(|(_, command, control, irq)| {
        [(IoRange::ports(command, 8), Some(irq)), (IoRange::ports(control, 1), None)]
    })
}

/// The first contents of six BAR registers. All zeros leave the choice to the hypervisor.
pub type Placement = [u32; 6];

impl Attachment {
    /// Adds every reason why the VM cannot have something to `refusals`.
    pub(super) fn new(
        vm: usize,
        inventory: &'static Inventory,
        links: &'static Links,
        refusals: &mut Vec<Refusal>,
    ) -> Self {
        let (root, free) = layout::windows(inventory, inventory.scenario.vms[vm].kind);
        let mut holdings = Holdings { free, ..Holdings::default() };
        let mut attachment = Self {
            vm,
            inventory,
            links,
            contact: &inventory.contacts[vm],
            routes: Arc::new(Routes::new(vm, inventory)),
            mirrored: false.into(),
            bus: PciBus::new(root.ecam.map_or(0..0, Ecam::range)),
            root,
            ports: Vec::new(),
            holdings: Mutex::default(),
        };
        refusals.extend(attachment.furnish_ranges(&mut holdings));
        refusals.extend(attachment.furnish_functions(&mut holdings));
        refusals.extend(attachment.furnish_links(&mut holdings));
        if attachment.config().starts_at_boot() {
            // The Service VM has the board's own.
            attachment.bus.add(0, Arc::new(Inert::host_bridge())).ok();
            attachment.fill_gaps();
        }
        attachment.holdings = Mutex::new(holdings);
        attachment
    }

    /// Ports, registers and lines outside of PCI.
    fn furnish_ranges(&mut self, holdings: &mut Holdings) -> Vec<Refusal> {
        let listed = &self.config().passthrough;
        let ports = (listed.ports.iter()).map(|entry| IoRange::ports(entry.port, entry.count));
        self.ports.extend(ports);
        holdings.windows = self.listed_windows();
        let memory = (holdings.windows.iter()).map(|w| IoRange::mmio(w.host, w.size()));
        let check = |window| {
            let reason = self.inventory.check_window(window).err()?;
            Some(self.refusal(Subject::Window(window), reason))
        };
        let mut refusals = Vec::from_iter(memory.chain(self.ports.clone()).filter_map(check));
        for entry in &listed.interrupts {
            match self.listed_line(entry) {
                Ok(line) => holdings.lines.push(line),
                Err(reason) => refusals.push(self.refusal(Subject::Line(entry.irq), reason)),
            }
        }
        if self.config().kind == VmKind::Service {
            (SPARE_ISA_DEVICES.into_iter()).for_each(|device| self.take_if_spare(holdings, device));
        }
        refusals
    }

    pub(super) fn listed_windows(&self) -> Vec<Direct> {
        let windows = self.config().passthrough.mmio.iter().map(|entry| {
            let start = entry.guest_address();
            Direct::registers(start..start.saturating_add(entry.size.0), entry.address)
        });
        windows.collect()
    }

    fn listed_line(&self, entry: &InterruptPassthrough) -> Result<(Line, u8), Reason> {
        let line = Line {
            level_triggered: entry.level,
            active_low: entry.active_low,
            ..(self.inventory.hardware.line(entry.irq)).ok_or(Reason::Missing)?
        };
        self.inventory.check_line(line, self.vm)?;
        Ok((line, checked_pin(entry.guest_irq())?))
    }

    fn take_if_spare(&mut self, holdings: &mut Holdings, (ports, irq): IsaDevice) {
        let listed = (self.inventory.scenario.vms.iter()).flat_map(|vm| &vm.passthrough.ports);
        let mut listed = listed.map(|entry| IoRange::ports(entry.port, entry.count));
        if listed.any(|other| share_a_page(other, ports))
            || self.inventory.check_window(ports).is_err()
        {
            return;
        }
        self.ports.push(ports);
        if let Some(irq) = irq
            && let Some(line) = self.inventory.hardware.line(irq.into())
            && !line.level_triggered
            && self.inventory.check_line(line, self.vm).is_ok()
            && holdings.all_lines().all(|(other, _)| other.gsi != line.gsi)
        {
            holdings.lines.push((line, irq));
        }
    }

    fn furnish_functions(&mut self, holdings: &mut Holdings) -> Vec<Refusal> {
        let (inventory, vm) = (self.inventory, self.config());
        let mut refusals = Vec::new();
        for (slot, what) in inventory.scenario.pci_functions(vm) {
            let PciFunction::Passthrough(index) = what else {
                continue;
            };
            let address = vm.passthrough.pci[index].address;
            let reasons = match inventory.function(address) {
                Ok(function) => self.take_listed(holdings, function, slot),
                Err(reason) => [reason].into(),
            };
            let refuse = |reason| self.refusal(Subject::Function(address), reason);
            refusals.extend(reasons.into_iter().map(refuse));
        }
        for function in (inventory.functions.iter()).filter(|_| vm.kind == VmKind::Service) {
            let slot = function.address;
            if function.role == Role::Chipset {
                self.bus.add(slot.0, Arc::new(likeness(function))).ok();
            } else if function.owner() == Some(self.vm) {
                // Another VM that needs the same line is refused, if this function needs it too.
                let line = self.inventory.own_line(function, self.vm).ok();
                let reason = self.take(holdings, function, slot, line).err();
                refusals.extend(reason.map(|reason| self.refusal(Subject::Function(slot), reason)));
            }
        }
        refusals
    }

    fn take_listed(
        &mut self,
        holdings: &mut Holdings,
        function: &'static Physical,
        slot: Bdf,
    ) -> Vec<Reason> {
        let mut reasons = self.inventory.objections(function, self.vm);
        let line = (self.inventory.needs_intx(function))
            .then(|| self.inventory.own_line(function, self.vm));
        let line = line.and_then(|line| line.map_err(|reason| reasons.push(reason)).ok());
        if reasons.is_empty() && self.config().kind == VmKind::PreLaunched {
            reasons.extend(self.take(holdings, function, slot, line).err());
        }
        reasons
    }

    /// Takes a function for a VM that starts at boot.
    fn take(
        &mut self,
        holdings: &mut Holdings,
        physical: &'static Physical,
        slot: Bdf,
        line: Option<Line>,
    ) -> Result<(), Reason> {
        let in_place = self.config().kind == VmKind::Service;
        let mut function = Assigned::new(physical, self.routes.clone(), !in_place);
        if in_place {
            let bars = physical.placed_bars();
            bars.for_each(|bar| function.config.place_bar(bar.index, bar.address));
        } else {
            holdings.free.assign(&mut function.config)?;
        }
        legacy_channels(physical).for_each(|device| self.take_if_spare(holdings, device));
        let mut intx = None;
        if let Some((line, at_root)) = line.zip(physical.wiring.intx) {
            let own = (slot.device(), physical.pin - 1);
            let (line, pin) = self.wire(holdings, line, if in_place { at_root } else { own })?;
            function.show_intx(physical.pin, pin);
            intx = Some((line, pin));
        }
        let device = Device::Physical(Arc::new(function));
        self.admit(holdings, Member { slot, device, intx })
    }

    /// Finds the IOAPIC pin for a line, and notes that a pin of a slot leads there.
    fn wire(
        &mut self,
        holdings: &Holdings,
        line: Line,
        (slot, pin): (u8, u8),
    ) -> Result<(Line, u8), Reason> {
        let mut routes = self.root.intx.iter();
        let routed = routes.find(|route| (route.slot, route.pin) == (slot, pin));
        // Functions that share a pin of the root bus share the wire, whatever firmware noted.
        let shared = holdings.all_lines().find(|&(other, gsi)| match routed {
            Some(route) => route.gsi == u32::from(gsi),
            None => other.gsi == line.gsi,
        });
        let same_number = checked_pin(line.gsi).ok().filter(|n| PCI_PINS.contains(n));
        let mut pins = same_number.into_iter().chain(PCI_PINS.rev());
        let free = pins.find(|&pin| holdings.all_lines().all(|(_, used)| used != pin));
        let (line, gsi) = (shared.or(free.map(|pin| (line, pin)))).ok_or(Reason::NoPin)?;
        if routed.is_none() {
            let gsi = gsi.into();
            self.root.intx.push(IntxRoute { slot, pin, gsi });
        }
        Ok((line, gsi))
    }

    pub(super) fn furnish_links(&self, holdings: &mut Holdings) -> Vec<Refusal> {
        let functions = self.inventory.scenario.pci_functions(self.config());
        let add = |(slot, what)| {
            let link = match what {
                PciFunction::SharedMemory { region, .. } => Link::Memory(region),
                PciFunction::SerialLink { link, .. } => Link::Serial(link),
                PciFunction::Passthrough(_) | PciFunction::Virtio(_) => return None,
            };
            let reason = (self.add_link(holdings, link, slot, Placement::default())).err()?;
            Some(self.refusal(self.subject(link), reason))
        };
        functions.into_iter().filter_map(add).collect()
    }

    pub(super) fn subject(&self, link: Link) -> Subject {
        let regions = &self.inventory.scenario.shared_memory;
        match link {
            Link::Memory(index) => Subject::SharedMemory(&regions[index].name),
            Link::Serial(index) => Subject::SerialLink(index),
        }
    }

    /// Puts the VM's end of a link in a slot. If it was in another, it moves.
    pub(super) fn add_link(
        &self,
        holdings: &mut Holdings,
        link: Link,
        slot: Bdf,
        bars: Placement,
    ) -> Result<(), Reason> {
        let is_it = |member: &Member| member.link() == Some(link);
        if !holdings.members.iter().any(|m| is_it(m) && m.slot == slot) {
            self.check_slot(slot)?;
        }
        let device = match link {
            Link::Memory(index) => {
                let mut peers = self.inventory.scenario.shared_memory[index].peers.iter();
                let peer = peers.position(|peer| peer.vm == self.config().name);
                let (region, peer) = (&self.links.regions[index], peer.ok_or(Reason::NotListed)?);
                let mut function = Ivshmem::new(peer as u16, region.size, region.clone());
                place(holdings, &mut function.config, bars)?;
                let function = Arc::new(function);
                region.listen(peer, &function);
                Device::Link(link, function, Some(region.start))
            }
            Link::Serial(index) => {
                let mut ends = self.link_ends();
                let end = ends.find(|end| end.0 == index && end.1.port.is_none());
                let uart = Uart::new(0, 0, end.ok_or(Reason::NotListed)?.2.clone());
                let mut function = PciUart::new(uart.with_flow_control());
                place(holdings, &mut function.config, bars)?;
                Device::Link(link, Arc::new(function), None)
            }
        };
        self.dismiss(holdings, is_it).ok();
        self.admit(holdings, Member { slot, device, intx: None })
    }

    pub(super) fn check_slot(&self, slot: Bdf) -> Result<(), Reason> {
        let occupant = self.bus.function(slot.0);
        occupant.map_or(Ok(()), |f| Err(Reason::Slot(slot, Occupied(f.kind()))))
    }
}

pub fn checked_pin(pin: u32) -> Result<u8, Reason> {
    let pin = u8::try_from(pin).ok().filter(|&pin| pin < PCI_PINS.end);
    pin.ok_or(Reason::NoPin)
}

pub fn place(
    holdings: &mut Holdings,
    config: &mut ConfigSpace,
    registers: Placement,
) -> Result<(), Reason> {
    if registers == Placement::default() {
        return Ok(holdings.free.assign(config)?);
    }
    for (index, bar) in config.bars() {
        let upper = (registers.get(index + 1)).filter(|_| bar.kind == BarKind::Memory64);
        let upper = u64::from(upper.copied().unwrap_or(0));
        config.place_bar(index, upper << 32 | u64::from(registers[index]));
    }
    Ok(())
}
