//! Gives a VM what the scenario lists for it, and gives the Service VM the rest.

use alloc::{collections::BTreeMap, sync::Arc, vec::Vec};
use core::ops::Range;

use bulkhead_devices::IoApic;
use bulkhead_devices::pci::{BarRegisters, RootBus};
use bulkhead_hal::Line;
use bulkhead_loader::IntxRoute;
use bulkhead_mm::DeviceRange;
use bulkhead_scenario::{Bdf, InterruptPassthrough, PciFunction, VmKind};
use bulkhead_types::{GuestPhys, IoRange, task::TaskLock};
use spin::Mutex;

use crate::assignment::Assignment;
use crate::function::{Assigned, shadow_header};
use crate::inventory::Inventory;
use crate::physical::{Physical, Role, class};
use crate::refusal::{Reason, Refusal, Subject};
use crate::resources::{AssignedResources, MmioRange, VpciSlot};
use crate::routes::Routes;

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
    let is_legacy = |native: u32| function.is(class::IDE) && function.class & native == 0;
    let legacy = CHANNELS.into_iter().filter(move |&(native, ..)| is_legacy(native));
    legacy.flat_map(|(_, command, control, irq)| {
        [(IoRange::ports(command, 8), Some(irq)), (IoRange::ports(control, 1), None)]
    })
}

pub fn checked_pin(pin: u32) -> Result<u8, Reason> {
    u8::try_from(pin).ok().filter(|&pin| pin < PCI_PINS.end).ok_or(Reason::NoPin)
}

/// Adds every reason why the VM cannot have something to `refusals`.
pub fn at_boot(
    inventory: &'static Inventory,
    vm: usize,
    bus: Arc<RootBus>,
    refusals: &mut Vec<Refusal>,
) -> Assignment {
    let assignment = Assignment {
        vm,
        inventory,
        routes: Arc::new(Routes::new(vm, inventory)),
        bus,
        intx_routes: BTreeMap::new(),
        ports: Vec::new(),
        listed_mmio: Vec::new(),
        resources: Mutex::default(),
        settling: TaskLock::default(),
    };
    let mut builder =
        Builder { inventory, vm, assignment, resources: Default::default(), refusals };
    builder.assign_listed_ranges();
    builder.assign_listed_functions();
    if inventory.service == Some(vm) {
        builder.assign_remaining_functions();
    }
    Assignment { resources: Mutex::new(builder.resources), ..builder.assignment }
}

struct Builder<'a> {
    inventory: &'static Inventory,
    vm: usize,
    assignment: Assignment,
    resources: AssignedResources,
    refusals: &'a mut Vec<Refusal>,
}

impl Builder<'_> {
    /// The value, or `None` with the refusal noted.
    fn note<T>(&mut self, subject: Subject, result: Result<T, Reason>) -> Option<T> {
        result.map_err(|reason| self.refusals.push(self.assignment.refusal(subject, reason))).ok()
    }

    fn claim(&mut self, range: IoRange) -> Option<&'static DeviceRange> {
        self.note(Subject::Range(range), self.inventory.claim_range(range, self.vm))
    }

    /// Registers, ports and lines outside of PCI.
    fn assign_listed_ranges(&mut self) {
        let listed = &self.assignment.config().passthrough;
        for entry in &listed.mmio {
            if let Some(registers) = self.claim(IoRange::mmio(entry.address, entry.size.0)) {
                let start = GuestPhys::new(entry.guest_address());
                self.assignment.listed_mmio.push(MmioRange { start, registers });
            }
        }
        self.resources.mmio = self.assignment.listed_mmio.clone();
        for entry in &listed.ports {
            let ports = self.claim(IoRange::ports(entry.port, entry.count));
            self.assignment.ports.extend(ports);
        }
        for entry in &listed.interrupts {
            let line = self.note(Subject::Line(entry.irq), self.listed_line(entry));
            self.resources.lines.extend(line);
        }
        if self.inventory.service == Some(self.vm) {
            SPARE_ISA_DEVICES.into_iter().for_each(|device| self.assign_if_spare(device));
        }
    }

    fn listed_line(&self, entry: &InterruptPassthrough) -> Result<(Line, u8), Reason> {
        let gsi = self.inventory.hardware.line(entry.irq).ok_or(Reason::Missing)?.gsi;
        let line = Line { gsi, level_triggered: entry.level, active_low: entry.active_low };
        self.inventory.check_line(line, self.vm)?;
        Ok((line, checked_pin(entry.guest_irq())?))
    }

    fn assign_if_spare(&mut self, (ports, irq): IsaDevice) {
        let mut listed = self.inventory.scenario.vms.iter().flat_map(|vm| &vm.passthrough.ports);
        if listed.any(|entry| IoRange::ports(entry.port, entry.count).overlaps(ports)) {
            return;
        }
        let Ok(ports) = self.inventory.claim_range(ports, self.vm) else { return };
        self.assignment.ports.push(ports);
        if let Some(irq) = irq
            && let Some(line) = self.inventory.hardware.line(irq.into())
            && !line.level_triggered
            && self.inventory.check_line(line, self.vm).is_ok()
            && self.resources.all_lines().all(|(other, _)| other.gsi != line.gsi)
        {
            self.resources.lines.push((line, irq));
        }
    }

    fn assign_listed_functions(&mut self) {
        let (inventory, config) = (self.inventory, self.assignment.config());
        for (slot, what) in inventory.scenario.pci_functions(config) {
            let PciFunction::Passthrough(index) = what else { continue };
            let address = config.passthrough.pci[index].address;
            let reasons = match inventory.function(address) {
                Ok(function) => self.assign_listed_function(function, slot),
                Err(reason) => [reason].into(),
            };
            for reason in reasons {
                self.refusals.push(self.assignment.refusal(Subject::Function(address), reason));
            }
        }
    }

    /// A post-launched VM's function is only checked here. The Service VM keeps it until then.
    fn assign_listed_function(&mut self, function: &'static Physical, slot: Bdf) -> Vec<Reason> {
        let mut reasons = self.inventory.check_assignable(function, self.vm);
        let mut line = None;
        if self.inventory.needs_intx(function) {
            match self.inventory.own_line(function, self.vm) {
                Ok(own) => line = Some(own),
                Err(reason) => reasons.push(reason),
            }
        }
        if reasons.is_empty() && self.assignment.config().kind == VmKind::PreLaunched {
            reasons.extend(self.assign_function(function, slot, line).err());
        }
        reasons
    }

    fn assign_remaining_functions(&mut self) {
        for function in &self.inventory.functions {
            let slot = function.address;
            if function.role == Role::Chipset {
                _ = self.assignment.bus.plug(slot.0, Arc::new(shadow_header(function)));
            } else if function.owner() == Some(self.vm) {
                // Another VM that needs the same line is refused, if this function needs it too.
                let line = self.inventory.own_line(function, self.vm).ok();
                let assigned = self.assign_function(function, slot, line);
                self.note(Subject::Function(slot), assigned);
            }
        }
    }

    fn assign_function(
        &mut self,
        physical: &'static Physical,
        slot: Bdf,
        line: Option<Line>,
    ) -> Result<(), Reason> {
        let in_place = self.inventory.service == Some(self.vm);
        let mut function = Assigned::new(physical, self.assignment.routes.clone(), !in_place);
        if in_place {
            for bar in physical.placed_bars() {
                function.config.place_bar(bar.index, bar.address);
            }
        } else {
            self.assignment.bus.place_bars(&mut function.config, BarRegisters::default())?;
        }
        legacy_channels(physical).for_each(|device| self.assign_if_spare(device));
        let mut intx = None;
        if let Some(line) = line {
            let (line, pin) = self.route_intx(line, slot, physical.pin - 1)?;
            function.show_intx(physical.pin, pin);
            intx = Some((line, pin));
        }
        self.assignment
            .plug(&mut self.resources, VpciSlot { slot, function: Arc::new(function), intx })
    }

    /// Finds the IOAPIC pin for a line, and notes that a pin of a slot leads there.
    fn route_intx(&mut self, line: Line, at: Bdf, pin: u8) -> Result<(Line, u8), Reason> {
        let (routes, slot) =
            (self.assignment.intx_routes.entry(at.bus()).or_default(), at.device());
        let routed = routes.iter().find(|route| (route.slot, route.pin) == (slot, pin));
        // Functions that share a pin of one device share the wire, whatever the scenario says.
        let shared = self.resources.all_lines().find(|&(other, gsi)| match routed {
            Some(route) => route.gsi == u32::from(gsi),
            None => other.gsi == line.gsi,
        });
        let same_number = checked_pin(line.gsi).ok().filter(|number| PCI_PINS.contains(number));
        let mut pins = same_number.into_iter().chain(PCI_PINS.rev());
        let free = pins.find(|&pin| self.resources.all_lines().all(|(_, used)| used != pin));
        let (line, gsi) = shared.or(free.map(|pin| (line, pin))).ok_or(Reason::NoPin)?;
        if routed.is_none() {
            routes.push(IntxRoute { slot, pin, gsi: gsi.into() });
        }
        Ok((line, gsi))
    }
}
