//! Everything that is attached to one VM from outside: its PCI bus, its parts of the board, and its
//! ends of links. It exists for the whole run, whether or not the VM does.

use alloc::{sync::Arc, vec::Vec};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bulkhead_devices::pci::{ConfigSpace, Identity, Inert, PciBus};
use bulkhead_devices::{self as devices, Board, IoRange, Space, Uart, Width};
use bulkhead_loader::{PciRoot, SerialPort};
use bulkhead_scenario::{Bdf, LinkEnd, Vm, VmKind};
use spin::Mutex;

use super::Line;
use super::function::Assigned;
use super::guest::{Contact, Guest};
use super::holdings::{Holdings, Member};
use super::inventory::Inventory;
use super::links::{End, Links};
use super::refusal::{Reason, Refusal, Subject};
use super::reset::Reset;
use super::routes::{Routes, Target};
use super::source::Source;

const PLACEHOLDER: &str = "placeholder";

pub struct Attachment {
    pub(super) vm: usize,
    pub(super) inventory: &'static Inventory,
    pub(super) links: &'static Links,
    pub(super) contact: &'static Contact,
    pub(super) routes: Arc<Routes>,
    /// Whether its DMA domain follows its RAM.
    pub(super) mirrored: AtomicBool,
    pub(super) bus: PciBus,
    pub(super) root: PciRoot,
    /// Physical ports outside of any BAR.
    pub(super) ports: Vec<IoRange>,
    pub(super) holdings: Mutex<Holdings>,
}

impl Attachment {
    pub(super) fn config(&self) -> &'static Vm {
        &self.inventory.scenario.vms[self.vm]
    }

    pub(super) fn refusal(&self, subject: Subject, reason: impl Into<Reason>) -> Refusal {
        Refusal { vm: &self.config().name, subject, reason: reason.into() }
    }

    /// This VM's ends of serial links, each with the index of its link.
    pub(super) fn link_ends(&self) -> impl Iterator<Item = (usize, &'static LinkEnd, &Arc<End>)> {
        let links = self.inventory.scenario.serial_links.iter();
        let cables = links.zip(&self.links.cables).enumerate();
        let ends = cables.flat_map(|(index, (link, cable))| {
            (link.ends.iter().zip(cable)).map(move |(config, end)| (index, config, end))
        });
        ends.filter(|(_, config, _)| config.vm == self.config().name)
    }

    /// What belongs on the VM's static bus.
    pub fn static_devices(&self) -> Vec<Arc<dyn devices::Device>> {
        let uarts = self.link_ends().filter_map(|(_, config, end)| {
            let (port, irq) = config.legacy()?;
            Some(Arc::new(Uart::new(port, irq, end.clone()).with_flow_control()) as _)
        });
        // A device model must see the address port too, so there it is served after a miss.
        let address_port = (self.config().starts_at_boot()).then(|| self.bus.address_port());
        uarts.chain(address_port).collect()
    }

    pub fn pci_root(&self) -> PciRoot {
        self.root.clone()
    }

    /// The links that are UARTs on ports.
    pub fn serial_ports(&self) -> Vec<SerialPort> {
        let ends = self.link_ends().filter_map(|end| end.1.legacy());
        ends.map(|(port, irq)| SerialPort { port, irq }).collect()
    }

    /// Hands everything to a VM that has just been built.
    pub fn connect(&self, guest: Arc<dyn Guest>) -> Result<(), Refusal> {
        self.contact.set(Some(guest));
        let mut holdings = self.holdings.lock();
        holdings.mapped.clear();
        self.remap(&mut holdings);
        let is_unmapped = |window: &&_| !holdings.mapped.contains(window);
        let result = match holdings.windows.iter().find(is_unmapped) {
            Some(window) => {
                let window = IoRange::mmio(window.host, window.size());
                Err(self.refusal(Subject::Window(window), Reason::Unmappable))
            }
            None => (holdings.assigned())
                .try_for_each(|function| self.attach_dma(function.physical))
                .map_err(|error| self.refusal(Subject::Dma, error)),
        };
        if result.is_err() {
            self.contact.set(None);
        }
        result
    }

    /// Puts everything in its state at power-on, for a VM that is about to start.
    pub fn reset(&self) {
        self.contact.with(|guest| self.bus.reset(guest));
        let mut holdings = self.holdings.lock();
        self.contact.set_running(true);
        self.refresh(&mut holdings);
    }

    /// Like [`begin_stop`](Self::begin_stop), and keeps this CPU until the devices are reset.
    pub fn stop(&self) {
        self.begin_stop();
        self.holdings.lock().reset.finish(self.inventory.hardware);
    }

    /// Takes the next step of the devices' reset if it is due, and says whether that is over.
    pub fn advance_stop(&self) -> bool {
        // A caller of `stop` has the lock for all of the reset.
        self.holdings.try_lock().is_some_and(|mut held| held.reset.advance(self.inventory.host))
    }

    /// Ends the DMA and interrupts of a VM whose vCPUs have stopped, and begins to reset its devices.
    pub fn begin_stop(&self) {
        let mut holdings = self.holdings.lock();
        if !self.contact.is_running() {
            return;
        }
        self.contact.set_running(false);
        self.link_ends().for_each(|(_, _, end)| end.hang_up());
        holdings.assigned().for_each(|function| function.stop());
        self.forget_lines(|_| true);
        // The Service VM's devices go to nobody else, and one of them may be showing our messages.
        if self.config().kind != VmKind::Service {
            holdings.reset = Reset::begin(holdings.assigned().map(|function| function.physical));
        }
    }

    /// Makes mappings, lines and devices follow the holdings.
    pub(super) fn refresh(&self, holdings: &mut Holdings) {
        self.remap(holdings);
        // While the Service VM had lent one of its functions, another VM may have got its line.
        let is_ours = |(line, _): &(Line, u8)| !self.inventory.is_driven_by_other(*line, self.vm);
        let lines = Vec::from_iter(holdings.all_lines().filter(is_ours));
        self.forget_lines(|source| lines.iter().all(|&(line, _)| Source::Line(line) != source));
        for member in &holdings.members {
            if let Some(Assigned { physical, .. }) = member.assigned() {
                physical.drives_line.store(member.intx.as_ref().is_some_and(is_ours), SeqCst);
            }
        }
        if self.contact.is_running() {
            for (line, pin) in lines {
                self.routes.set(Source::Line(line), Some(Target::Pin(pin)));
            }
            holdings.assigned().for_each(Assigned::sync);
        }
    }

    fn forget_lines(&self, which: impl Fn(Source) -> bool) {
        (self.routes).forget(|source| source.function().is_none() && which(source));
    }

    fn remap(&self, holdings: &mut Holdings) {
        self.contact.with(|guest| holdings.remap(guest));
    }

    /// Puts a function on the bus.
    pub(super) fn admit(&self, holdings: &mut Holdings, member: Member) -> Result<(), Reason> {
        let slot = member.slot;
        if (self.bus.function(slot.0)).is_some_and(|function| function.kind() == PLACEHOLDER) {
            self.bus.remove(slot.0);
        }
        (self.bus.add(slot.0, member.function())).map_err(|error| Reason::Slot(slot, error))?;
        holdings.members.push(member);
        Ok(())
    }

    /// Takes a function off the bus.
    pub(super) fn dismiss(
        &self,
        holdings: &mut Holdings,
        which: impl Fn(&Member) -> bool,
    ) -> Result<Member, Reason> {
        let index = holdings.members.iter().position(which);
        let member = holdings.members.remove(index.ok_or(Reason::NotAssigned)?);
        self.bus.remove(member.slot.0);
        self.fill_gaps();
        self.refresh(holdings);
        member.assigned().inspect(|function| function.silence());
        Ok(member)
    }

    /// Systems look for a device's other functions only if it has a function 0.
    pub(super) fn fill_gaps(&self) {
        let all = (self.bus.functions()).filter(|_| self.config().starts_at_boot());
        for slot in all.map(|entry| Bdf(entry.0)).filter(|at| at.function() != 0) {
            let config = ConfigSpace::new(Identity {
                vendor: 0x1b36,
                class: 0xff_00_00,
                ..Identity::default()
            });
            let kind = PLACEHOLDER;
            let first = Bdf::new(slot.bus(), slot.device(), 0);
            // Most of them have one already.
            self.bus.add(first.0, Arc::new(Inert { kind, config })).ok();
        }
    }

    fn has_port(&self, space: Space, address: u64, width: Width) -> bool {
        let holds = |w: &IoRange| w.base <= address && address + width as u64 <= w.base + w.size;
        space == Space::Port && self.ports.iter().any(holds)
    }

    /// Reads what the static bus missed, or gives `None` if it is not here either.
    pub fn read(&self, board: &dyn Board, space: Space, address: u64, width: Width) -> Option<u64> {
        if self.has_port(space, address, width) {
            return Some(self.inventory.hardware.read(space, address, width));
        }
        self.bus.read(board, space, address, width)
    }

    /// Writes what the static bus missed, and tells whether that ends the matter.
    pub fn write(
        &self,
        board: &dyn Board,
        space: Space,
        address: u64,
        width: Width,
        value: u64,
    ) -> bool {
        if self.has_port(space, address, width) {
            self.inventory.hardware.write(space, address, width, value);
            return true;
        }
        let claimed = self.bus.write(board, space, address, width, value);
        if claimed && self.bus.register_at(space, address).is_some() {
            self.remap(&mut self.holdings.lock());
        }
        claimed
    }

    pub fn tick(&self, board: &dyn Board) {
        self.bus.tick(board);
        self.routes.tick();
    }

    /// The guest is ending the level-triggered interrupt of an IOAPIC pin.
    pub fn pin_ended(&self, pin: u8) {
        self.routes.pin_ended(pin);
    }

    /// A vCPU has taken over its real APIC, or the guest has changed an entry of its IOAPIC.
    pub fn retarget(&self) {
        self.routes.retarget();
    }

    pub(super) fn complain(&self, subject: Subject, reason: impl Into<Reason>) {
        self.inventory.complain(Some(self.vm), format_args!("{}", self.refusal(subject, reason)));
    }
}
