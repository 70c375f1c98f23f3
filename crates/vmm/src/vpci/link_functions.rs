//! One VM's ends of links, as devices: ivshmem functions, and UARTs on PCI or on ports.

use alloc::{format, string::String, sync::Arc, vec::Vec};

use bulkhead_abi::{Errno, VirtualDevice, VirtualDeviceKind, padded_text};
use bulkhead_devices::pci::{self, BarRegisters, Ivshmem, NoRoom, Occupied, PciUart, RootBus};
use bulkhead_devices::{Device, Uart};
use bulkhead_loader::SerialPort;
use bulkhead_mm::{MmioMapping, MmioSource};
use bulkhead_passthrough::RateLimitedLog;
use bulkhead_scenario::{Bdf, LinkEnd, PciFunction, Scenario};
use bulkhead_types::{GuestPhys, VmSet, task::yield_now};
use spin::Mutex;

use crate::links::{End, Links, Region};
use crate::log::Log;

/// A link, by its index in the scenario.
#[derive(Clone, Copy, PartialEq, Eq)]
enum LinkId {
    Memory(usize),
    Serial(usize),
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("at {0}, {1}")]
    Slot(Bdf, Occupied),
    #[error(transparent)]
    NoRoom(#[from] NoRoom),
    #[error("it is not the VM's")]
    NotPlugged,
    #[error("it is not what the scenario lists")]
    NotListed,
}

struct Plugged {
    link: LinkId,
    slot: Bdf,
    function: Arc<dyn pci::PciFunction>,
}

pub struct LinkFunctions {
    scenario: &'static Scenario,
    vm: usize,
    links: &'static Links,
    bus: Arc<RootBus>,
    log: &'static Log,
    plugged: Mutex<Vec<Plugged>>,
}

impl LinkFunctions {
    pub fn new(
        scenario: &'static Scenario,
        vm: usize,
        links: &'static Links,
        bus: Arc<RootBus>,
        log: &'static Log,
    ) -> Self {
        Self { scenario, vm, links, bus, log, plugged: Mutex::default() }
    }

    fn vm_name(&self) -> &'static str {
        &self.scenario.vms[self.vm].name
    }

    fn region(&self, index: usize) -> Option<&'static Arc<Region>> {
        self.links.regions[index].as_ref()
    }

    /// This VM's ends of serial links, each with the index of its link.
    fn serial_ends(&self) -> impl Iterator<Item = (usize, &'static LinkEnd, &'static Arc<End>)> {
        let cables = self.scenario.serial_links.iter().zip(&self.links.cables).enumerate();
        let ends = cables.flat_map(|(index, (link, cable))| {
            link.ends.iter().zip(cable).map(move |(settings, end)| (index, settings, end))
        });
        ends.filter(|(_, settings, _)| settings.vm == self.vm_name())
    }

    pub fn port_uarts(&self) -> Vec<Arc<dyn Device>> {
        let uarts = self.serial_ends().filter_map(|(_, settings, end)| {
            let (port, irq) = settings.legacy()?;
            Some(Arc::new(Uart::new(port, irq, end.clone()).with_flow_control()) as _)
        });
        uarts.collect()
    }

    pub fn serial_ports(&self) -> Vec<SerialPort> {
        let ends = self.serial_ends().filter_map(|(_, settings, _)| settings.legacy());
        ends.map(|(port, irq)| SerialPort { port, irq }).collect()
    }

    pub async fn hang_up(&self) {
        for (_, _, end) in self.serial_ends() {
            end.hang_up().await;
        }
    }

    /// Plugs in what the scenario lists, and says why for each that does not fit.
    pub async fn plug_listed(&self) -> Vec<String> {
        let mut problems = Vec::new();
        for (slot, what) in self.scenario.pci_functions(&self.scenario.vms[self.vm]) {
            yield_now().await;
            let link = match what {
                // A region that has no RAM has been named already.
                PciFunction::SharedMemory { region, .. } if self.region(region).is_some() => {
                    LinkId::Memory(region)
                }
                PciFunction::SerialLink { link, .. } => LinkId::Serial(link),
                _ => continue,
            };
            if let Err(error) = self.plug(link, slot, BarRegisters::default()) {
                problems.push(self.refusal(link, &error));
            }
        }
        problems
    }

    fn plug(&self, link: LinkId, slot: Bdf, bars: BarRegisters) -> Result<(), Error> {
        let mut plugged = self.plugged.lock();
        let present = plugged.iter().position(|it| it.link == link);
        if present.is_none_or(|index| plugged[index].slot != slot) {
            self.bus.check_free(slot.0).map_err(|occupied| Error::Slot(slot, occupied))?;
        }
        let function = match link {
            LinkId::Memory(index) => self.new_ivshmem(index, bars)?,
            LinkId::Serial(index) => self.new_uart(index, bars)?,
        };
        if let Some(index) = present {
            self.bus.unplug(plugged.remove(index).slot.0);
        }
        self.bus.plug(slot.0, function.clone()).map_err(|occupied| Error::Slot(slot, occupied))?;
        plugged.push(Plugged { link, slot, function });
        Ok(())
    }

    fn new_ivshmem(
        &self,
        index: usize,
        bars: BarRegisters,
    ) -> Result<Arc<dyn pci::PciFunction>, Error> {
        let mut peers = self.scenario.shared_memory[index].peers.iter();
        let peer = peers.position(|peer| peer.vm == self.vm_name()).ok_or(Error::NotListed)?;
        let region = self.region(index).ok_or(Error::NotListed)?;
        let mut function = Ivshmem::new(peer as u16, region.size(), region.clone());
        self.bus.place_bars(&mut function.config, bars)?;
        let function = Arc::new(function);
        region.listen(peer, &function);
        Ok(function)
    }

    fn new_uart(
        &self,
        index: usize,
        bars: BarRegisters,
    ) -> Result<Arc<dyn pci::PciFunction>, Error> {
        let mut ends = self.serial_ends();
        let on_pci = ends.find(|(link, settings, _)| *link == index && settings.port.is_none());
        let (_, _, end) = on_pci.ok_or(Error::NotListed)?;
        let mut function = PciUart::new(Uart::new(0, 0, end.clone()).with_flow_control());
        self.bus.place_bars(&mut function.config, bars)?;
        Ok(Arc::new(function))
    }

    pub async fn unplug_all(&self) {
        let all = core::mem::take(&mut *self.plugged.lock());
        for plugged in all {
            self.bus.unplug(plugged.slot.0);
            yield_now().await;
        }
    }

    /// Where the BARs of shared memory are now.
    pub fn mmio_mappings(&self) -> Vec<MmioMapping> {
        let mapping = |plugged: &Plugged| {
            let LinkId::Memory(index) = plugged.link else { return None };
            let bar = plugged.function.config().decoded(Ivshmem::MEMORY_BAR)?;
            let (start, size) = (GuestPhys::new(bar.start), (bar.end - bar.start) as usize);
            Some(MmioMapping {
                start,
                size,
                source: MmioSource::Shared(self.region(index)?.ram),
                offset: 0,
            })
        };
        self.plugged.lock().iter().filter_map(mapping).collect()
    }

    pub fn add(&self, request: &VirtualDevice) -> Result<(), Errno> {
        let (link, slot) = self.named_by(request)?;
        let size = u64::from(request.bar_sizes[Ivshmem::MEMORY_BAR]);
        if matches!(link, LinkId::Memory(index) if self.scenario.shared_memory[index].size.0 != size)
        {
            return Err(self.refuse(link, Error::NotListed));
        }
        self.plug(link, slot, request.bar_addresses).map_err(|error| self.refuse(link, error))
    }

    pub fn remove(&self, request: &VirtualDevice) -> Result<(), Errno> {
        let (link, slot) = self.named_by(request)?;
        let mut plugged = self.plugged.lock();
        let index = plugged.iter().position(|it| it.link == link && it.slot == slot);
        plugged.remove(index.ok_or_else(|| self.refuse(link, Error::NotPlugged))?);
        self.bus.unplug(slot.0);
        Ok(())
    }

    /// The link that a request names, and its slot.
    fn named_by(&self, request: &VirtualDevice) -> Result<(LinkId, Bdf), Errno> {
        let slot = u16::try_from(request.virtual_bdf).map_err(|_| Errno::Invalid)?;
        let link = match VirtualDeviceKind::try_from(request.kind)? {
            VirtualDeviceKind::SharedMemory => {
                let name = padded_text(&request.arguments).ok_or(Errno::Invalid)?;
                let name = name.strip_prefix("hv:/").unwrap_or(name);
                let index =
                    self.scenario.shared_memory.iter().position(|region| region.name == name);
                LinkId::Memory(index.ok_or(Errno::Invalid)?)
            }
            VirtualDeviceKind::Uart => {
                let [low, high, ..] = request.arguments;
                LinkId::Serial(u16::from_le_bytes([low, high]).into())
            }
        };
        Ok((link, Bdf(slot)))
    }

    fn refusal(&self, link: LinkId, error: &Error) -> String {
        let subject = match link {
            LinkId::Memory(index) => {
                format!("the shared memory \"{}\"", self.scenario.shared_memory[index].name)
            }
            LinkId::Serial(index) => format!("serial link {index}"),
        };
        format!("{} cannot have {subject}: {error}", self.vm_name())
    }

    /// Logs why a hypercall is refused, and gives its answer.
    fn refuse(&self, link: LinkId, error: Error) -> Errno {
        let message = format_args!("{}", self.refusal(link, &error));
        self.log.warn_ratelimited(Some(self.vm), VmSet::only(self.vm), message);
        match error {
            Error::Slot(..) => Errno::Busy,
            Error::NoRoom(_) => Errno::NoMemory,
            Error::NotPlugged => Errno::NoDevice,
            Error::NotListed => Errno::Invalid,
        }
    }
}
