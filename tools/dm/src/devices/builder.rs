//! From a VM's settings to its devices, and to their description for its ACPI tables.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result};
use bulkhead_abi::{
    InterruptKind, PassthroughInterrupt, PciDevice, VirtualDevice, VirtualDeviceKind, pad_text,
};
use bulkhead_devices::pci::{BarAllocator, ConfigSpace, Identity, Inert, Ivshmem, PciBus};
use bulkhead_devices::{Board, Bus, Chipset, IoApic, Uart};
use bulkhead_loader::{BarPlacer, Ecam, IntxRoute, PciRoot, Platform, SerialPort};
use bulkhead_scenario::Bdf;

use super::Devices;
use crate::board::VmBoard;
use crate::service_vm::{Released, ServiceVm};
use crate::settings::{Endpoint, Function, Settings};
use crate::stream::Stream;
use crate::sys::Ram;
use crate::sys::driver::Call;
use crate::virtio::{self, Block, Console, Entropy, Net, VirtioPci};

const PCI_LINES: Range<u32> = 16..IoApic::PINS as u32;
const PINS_PER_SLOT: u8 = 4;
/// The ISA bridge of Intel's PIIX3.
const ISA_BRIDGE: Identity = Identity {
    vendor: 0x8086,
    device: 0x7000,
    class: 0x06_01_00,
    revision: 0,
    subsystem_vendor: 0,
    subsystem: 0,
};

pub struct Builder<'a> {
    settings: &'a Settings,
    ram: &'a Arc<Ram>,
    devices: Devices,
    bars: BarAllocator,
    intx: Vec<IntxRoute>,
}

impl<'a> Builder<'a> {
    /// Physical functions that it takes from their drivers go into `released`, also on failure.
    pub fn new(
        settings: &'a Settings,
        board: &Arc<VmBoard>,
        ram: &'a Arc<Ram>,
        service_vm: &ServiceVm,
        released: &mut Vec<Released>,
    ) -> Result<Self> {
        let today = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
        let chipset = Chipset::new(today, board.now());
        let mut builder = Self {
            settings,
            ram,
            devices: Devices {
                board: board.clone(),
                isa: Bus::default().into(),
                pci: PciBus::new(PciRoot::standard(Vec::new()).ecam.map_or(0..0, Ecam::range)),
                power: chipset.power.clone(),
                streams: Vec::new(),
            },
            // None of its functions has a port BAR, or one above 4 GiB.
            bars: BarAllocator { ports: 0..0, high: 0..0, ..BarPlacer::DeviceModel.allocator() },
            intx: Vec::new(),
        };
        builder.add_isa_devices(chipset)?;
        builder.devices.pci.add(0, Arc::new(Inert::host_bridge()))?;
        for (&slot, function) in &settings.functions {
            let added = builder.add_function(slot, function, service_vm, released);
            added.with_context(|| format!("{function} in slot {slot}"))?;
        }
        Ok(builder)
    }

    /// The platform still lacks its CPUs.
    pub fn finish(self) -> (Devices, Platform) {
        let own_ports = self.settings.uarts.iter().map(|(port, _)| port);
        let platform = Platform {
            cpus: Vec::new(),
            serial_ports: own_ports.chain(&self.settings.hypervisor_uarts).copied().collect(),
            pci: Some(PciRoot::standard(self.intx)),
            epc: self.settings.epc.clone(),
            video_mode: None,
        };
        (self.devices, platform)
    }

    fn add_isa_devices(&mut self, chipset: Chipset) -> Result<()> {
        let board = self.devices.board.clone();
        let mut bus = Bus::default();
        for device in chipset.into_devices() {
            bus.add(device)?;
        }
        for (SerialPort { port, irq }, endpoint) in &self.settings.uarts {
            let stream = self.open_stream(endpoint, &format!("the UART at {port:#x}"))?;
            let board = board.clone();
            stream.on_change(move || board.wake_at(0));
            bus.add(Arc::new(Uart::new(*port, *irq, stream)))?;
        }
        self.devices.isa = bus.into();
        Ok(())
    }

    fn open_stream(&mut self, endpoint: &Endpoint, user: &str) -> Result<Arc<Stream>> {
        let (stream, terminal) = Stream::open(endpoint)
            .with_context(|| format!("cannot connect {user} to {endpoint}"))?;
        if let Some(terminal) = terminal {
            self.devices.board.say(format_args!("{user} is on {}", terminal.display()));
        }
        self.devices.streams.push(stream.clone());
        Ok(stream)
    }

    fn add_function(
        &mut self,
        slot: Bdf,
        function: &Function,
        service_vm: &ServiceVm,
        released: &mut Vec<Released>,
    ) -> Result<()> {
        match function {
            Function::IsaBridge => {
                let bridge = Inert { kind: "ISA bridge", config: ConfigSpace::new(ISA_BRIDGE) };
                Ok(self.devices.pci.add(slot.0, Arc::new(bridge))?)
            }
            Function::Block(disk) => self.add_virtio(slot, Block::open(disk)?),
            Function::Net { tap, mac } => {
                let mac = mac.unwrap_or_else(|| {
                    virtio::derive_mac(&self.settings.mac_seed, &self.settings.name, slot)
                });
                self.add_virtio(slot, Net::open(&*self.devices.board.driver, tap, mac)?)
            }
            Function::Console(endpoint) => {
                let stream = self.open_stream(endpoint, "the virtio console")?;
                self.add_virtio(slot, Console::new(stream)?)
            }
            Function::Entropy => self.add_virtio(slot, Entropy::open()?),
            &Function::Passthrough { address, force_intx } => {
                let intx = service_vm.needs_intx(address)? || force_intx;
                released.push(service_vm.release(address)?);
                self.assign(slot, address, intx)
            }
            Function::SharedMemory { name, size } => {
                let mut device = link(VirtualDeviceKind::SharedMemory, slot);
                device.arguments = pad_text(name).context("the name is too long")?;
                device.bar_sizes[Ivshmem::MEMORY_BAR] = *size;
                self.devices.board.driver.call(Call::AddVirtualDevice(device))
            }
            Function::SerialLink { index } => {
                let mut device = link(VirtualDeviceKind::Uart, slot);
                device.arguments[..2].copy_from_slice(&index.to_le_bytes());
                self.devices.board.driver.call(Call::AddVirtualDevice(device))
            }
            Function::OfTheHypervisor => Ok(()),
        }
    }

    fn add_virtio(&mut self, slot: Bdf, device: impl virtio::Device + 'static) -> Result<()> {
        let line = self.route_intx(slot)?;
        let function = VirtioPci::start(
            Box::new(device),
            self.devices.board.clone(),
            self.ram.clone(),
            line,
            &mut self.bars,
        )?;
        Ok(self.devices.pci.add(slot.0, function)?)
    }

    fn assign(&mut self, slot: Bdf, address: Bdf, intx: bool) -> Result<()> {
        let (virtual_bdf, physical_bdf) = (slot.0, address.0);
        let route = intx.then(|| self.route_intx(slot)).transpose()?;
        let mut device = PciDevice { virtual_bdf, physical_bdf, ..PciDevice::default() };
        if let Some(route) = route {
            (device.interrupt_pin, device.interrupt_line) = (route.pin + 1, route.gsi as u8);
        }
        let driver = &self.devices.board.driver;
        driver.call(Call::AssignPci(device)).context("the hypervisor's log has the reason")?;
        route.map_or(Ok(()), |route| {
            let kind = InterruptKind::Intx as u32;
            driver.call(Call::RouteInterrupt(PassthroughInterrupt {
                kind,
                virtual_bdf,
                physical_bdf,
                virtual_pin: route.gsi,
                ..Default::default()
            }))
        })
    }

    /// Gives a function a pin of its slot, and a line that it shares with nothing.
    fn route_intx(&mut self, slot: Bdf) -> Result<IntxRoute> {
        let pin = self.intx.iter().filter(|route| route.slot == slot.device()).count() as u8;
        let is_free = |gsi: &u32| {
            !self.settings.taken_lines.contains(gsi)
                && self.intx.iter().all(|route| route.gsi != *gsi)
        };
        let gsi = PCI_LINES
            .clone()
            .find(is_free)
            .filter(|_| pin < PINS_PER_SLOT)
            .context("no interrupt pin or line is left")?;
        let route = IntxRoute { slot: slot.device(), pin, gsi };
        self.intx.push(route);
        Ok(route)
    }
}

fn link(kind: VirtualDeviceKind, slot: Bdf) -> VirtualDevice {
    VirtualDevice { kind: kind as u32, virtual_bdf: slot.0.into(), ..VirtualDevice::default() }
}
