//! Each VM's virtual PCI bus: its physical functions, and its ends of links.
//!
//! A bus exists for the whole run, whether or not its VM does.

mod link_functions;

use alloc::{boxed::Box, format, string::String, string::ToString, sync::Arc, vec::Vec};

use bulkhead_abi::{Errno, VirtualDevice};
use bulkhead_devices::pci::{Inert, RootBus, reset_function};
use bulkhead_devices::{Board, Device};
use bulkhead_hal::Host;
use bulkhead_loader::{BarPlacer, Ecam, PciRoot, SerialPort};
use bulkhead_mm::{Memory, MmioKind};
use bulkhead_passthrough::{
    Assignment, Guest, Handover, Inventory, Passthrough, PhysicalDevices, Refusal, VmHandle,
};
use bulkhead_scenario::{Bdf, Scenario, VmKind};
use bulkhead_types::task::{TaskLock, block_on, yield_now};
use bulkhead_types::{Space, Width};
use link_functions::LinkFunctions;

use crate::{links::Links, log::Log};

/// The buses of all VMs.
pub struct PciBuses {
    pub passthrough: &'static Passthrough,
    scenario: &'static Scenario,
    buses: Vec<VirtualPci>,
}

impl PciBuses {
    /// Fills each bus as a valid scenario says, or gives every reason why that cannot be done.
    /// Shared memory is claimed here, so the Service VM's RAM is claimed afterwards.
    pub fn start(
        scenario: &'static Scenario,
        host: &'static dyn Host,
        memory: &'static Memory,
        devices: PhysicalDevices,
        log: &'static Log,
    ) -> Result<&'static Self, Vec<String>> {
        let inventory = Inventory::take(devices, scenario, host, memory, log);
        let mut problems = Vec::new();
        let links = Links::new(scenario, memory, |vm| inventory.handle(vm), &mut problems);
        let links = &*Box::leak(Box::new(links));

        let new_bus = |vm: &bulkhead_scenario::Vm| {
            let (root, windows) = match vm.kind {
                VmKind::Service => inventory.physical_windows(),
                VmKind::PreLaunched => {
                    (PciRoot::standard(Vec::new()), BarPlacer::Alone.allocator())
                }
                VmKind::PostLaunched => {
                    (PciRoot::standard(Vec::new()), BarPlacer::BesideDeviceModel.allocator())
                }
            };
            let bus =
                RootBus::new(root.ecam.map_or(0..0, Ecam::range), windows, vm.starts_at_boot());
            (root, Arc::new(bus))
        };
        let (roots, buses): (Vec<_>, Vec<_>) = scenario.vms.iter().map(new_bus).unzip();
        let mut refusals = Vec::new();
        let passthrough = &*Box::leak(Box::new(Passthrough::new(inventory, &buses, &mut refusals)));
        problems.extend(refusals.iter().map(Refusal::to_string));

        let complete = |(vm, (mut root, bus)): (usize, (PciRoot, Arc<RootBus>))| {
            let (assignment, handle) = (passthrough.assignment(vm), inventory.handle(vm));
            let links = LinkFunctions::new(scenario, vm, links, bus.clone(), log);
            problems.extend(block_on(links.plug_listed()));
            let starts_at_boot = scenario.vms[vm].starts_at_boot();
            if starts_at_boot {
                // The Service VM has the board's own.
                _ = bus.plug(0, Arc::new(Inert::host_bridge()));
                bus.add_placeholders();
            }
            assignment.describe_intx(&mut root);
            let handover = passthrough.handover(vm);
            VirtualPci {
                assignment,
                handover,
                starts_at_boot,
                handle,
                bus,
                root,
                links,
                settling: TaskLock::default(),
            }
        };
        let buses = roots.into_iter().zip(buses).enumerate().map(complete).collect();
        if !problems.is_empty() {
            return Err(problems);
        }
        passthrough.start();
        Ok(Box::leak(Box::new(Self { passthrough, scenario, buses })))
    }

    /// # Panics
    /// If the scenario has no VM with this index.
    pub fn of_vm(&self, vm: usize) -> &VirtualPci {
        &self.buses[vm]
    }

    /// Lists the board's PCI functions, and then each VM's. Each line is made when it is asked for.
    pub fn describe(&self) -> impl Iterator<Item = String> {
        let virtual_rows = self.scenario.vms.iter().zip(&self.buses).flat_map(|(vm, pci)| {
            let functions = pci.bus.bus.functions();
            functions.map(|(slot, it)| format!("{:15}  {}  {}", vm.name, Bdf(slot), it.kind()))
        });
        let heading = "VM               SLOT     KIND".into();
        self.passthrough.describe_devices().chain([heading]).chain(virtual_rows)
    }
}

pub struct VirtualPci {
    /// The VM's share of the board.
    pub assignment: &'static Assignment,
    /// Only a post-launched VM has one.
    pub handover: Option<Handover<'static>>,
    starts_at_boot: bool,
    handle: &'static VmHandle,
    bus: Arc<RootBus>,
    root: PciRoot,
    links: LinkFunctions,
    /// Keeps two vCPUs from making mappings in the wrong order.
    settling: TaskLock,
}

impl VirtualPci {
    /// What belongs on the VM's static bus.
    pub fn static_devices(&self) -> Vec<Arc<dyn Device>> {
        let mut devices = self.links.port_uarts();
        // A device model must see the address port too, so there it is served after a miss.
        if self.starts_at_boot {
            devices.push(self.bus.bus.address_port());
        }
        devices
    }

    pub fn root(&self) -> &PciRoot {
        &self.root
    }

    pub fn function_count(&self) -> usize {
        self.bus.bus.functions().count()
    }

    /// The links that are UARTs on ports.
    pub fn serial_ports(&self) -> Vec<SerialPort> {
        self.links.serial_ports()
    }

    /// Hands everything to a VM that has just been built.
    pub async fn connect(&self, guest: Arc<dyn Guest>) -> Result<(), Refusal> {
        self.handle.set(Some(guest));
        let connected = self.assignment.connect().await;
        if connected.is_ok() {
            self.settle().await;
        } else {
            self.handle.set(None);
        }
        connected
    }

    /// Puts everything in its state at power-on, for a VM that is about to start.
    pub async fn reset(&self) {
        self.bus.bus.reset_address_port();
        for (_, function) in self.bus.bus.functions() {
            self.handle.with(|guest| reset_function(&*function, guest));
            yield_now().await;
        }
        self.assignment.start().await;
        self.settle().await;
    }

    /// See [`Assignment::begin_stop`].
    pub async fn begin_stop(&self) {
        self.assignment.begin_stop().await;
        self.links.hang_up().await;
    }

    /// Takes everything from a post-launched VM that has stopped for good, and leaves what the
    /// scenario lists ready for the next in its place.
    pub async fn release(&self) {
        if let Some(handover) = self.handover {
            handover.release().await;
            self.links.unplug_all().await;
            self.handle.set(None);
            self.bus.free_windows();
            // The same links fitted at boot.
            self.links.plug_listed().await;
        }
    }

    /// Puts the VM's end of a link in a slot. If it was in another, it moves.
    pub async fn add_link(&self, request: &VirtualDevice) -> Result<(), Errno> {
        let added = self.links.add(request);
        self.settle().await;
        added
    }

    pub async fn remove_link(&self, request: &VirtualDevice) -> Result<(), Errno> {
        let removed = self.links.remove(request);
        self.settle().await;
        removed
    }

    /// Whether a write here is to configuration space, after which the writer must [`settle`](Self::settle).
    pub fn is_config_access(&self, space: Space, address: u64) -> bool {
        self.bus.bus.register_at(space, address).is_some()
    }

    /// Makes the hardware and the VM's address space follow its configuration space.
    pub async fn settle(&self) {
        yield_now().await;
        let _settling = self.settling.lock().await;
        // Shared memory leaves first and comes last, so that it can trade places with a device's BAR.
        let shared = self.handle.retain_mmio(MmioKind::Shared, self.links.mmio_mappings()).await;
        self.assignment.settle().await;
        if self.handle.add_mmio(&shared).await.is_err() {
            self.assignment.warn_of_quota("shared memory");
        }
    }

    /// Reads what the static bus missed, or gives `None` if it is not here either.
    pub fn read(&self, board: &dyn Board, space: Space, address: u64, width: Width) -> Option<u64> {
        if let Some((registers, offset)) = self.assignment.registers_at(space, address, width) {
            return Some(registers.read(offset, width));
        }
        self.bus.bus.read(board, space, address, width)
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
        if let Some((registers, offset)) = self.assignment.registers_at(space, address, width) {
            registers.write(offset, width, value);
            return true;
        }
        self.bus.bus.write(board, space, address, width, value)
    }

    pub fn tick(&self, board: &dyn Board) {
        self.bus.bus.tick(board);
        self.assignment.tick();
    }
}
