//! The board as it is divided among the VMs.

use alloc::{format, string::String, sync::Arc, vec::Vec};

use bulkhead_devices::pci::RootBus;
use bulkhead_hal::Fault;
use bulkhead_scenario::Bdf;
use bulkhead_types::{Width, pci};

use crate::assignment::Assignment;
use crate::handover::Handover;
use crate::inventory::Inventory;
use crate::listing::{Status, Target};
use crate::physical::Role;
use crate::refusal::{Refusal, Subject};
use crate::reset::Reset;
use crate::source::Source;
use crate::{assign, dma};

pub struct Passthrough {
    pub(crate) inventory: &'static Inventory,
    /// One for each VM of the scenario.
    assignments: Vec<Assignment>,
}

impl Passthrough {
    /// Divides the board as a valid scenario says, and plugs functions into the VMs' `buses`. Adds
    /// every reason why that cannot be done to `refusals`, and no VM may start if there is one.
    pub fn new(
        inventory: &'static Inventory,
        buses: &[Arc<RootBus>],
        refusals: &mut Vec<Refusal>,
    ) -> Self {
        let assign = |(vm, bus): (usize, &Arc<RootBus>)| {
            assign::at_boot(inventory, vm, bus.clone(), refusals)
        };
        let assignments: Vec<_> = buses.iter().enumerate().map(assign).collect();
        if let Err(error) = dma::enable(inventory) {
            refusals.extend(assignments.first().map(|first| first.refusal(Subject::Dma, error)));
        }
        Self { inventory, assignments }
    }

    /// Resets the functions that go straight from firmware to a pre-launched VM. No VM runs yet,
    /// so this waits for them.
    pub fn start(&self) {
        let inventory = self.inventory;
        let is_pre_launched = |owner: usize| Some(owner) != inventory.service;
        let given = inventory.functions.iter().filter(|it| it.owner().is_some_and(is_pre_launched));
        let mut reset = Reset::default();
        given.for_each(|function| inventory.begin_reset(function, &mut reset));
        while !reset.advance(inventory.host) {
            inventory.host.relax();
        }
        inventory.log_weaknesses();
    }

    /// # Panics
    /// If the scenario has no VM with this index.
    pub fn assignment(&self, vm: usize) -> &Assignment {
        &self.assignments[vm]
    }

    /// The way to move devices to and from a VM, if it is a post-launched one.
    pub fn handover(&self, vm: usize) -> Option<Handover<'_>> {
        let target = self.assignments.get(vm).filter(|it| !it.config().starts_at_boot())?;
        Some(Handover { service: &self.assignments[self.inventory.service?], target })
    }

    /// A device has raised a host vector on this CPU.
    pub fn interrupt(&self, vector: u8) {
        let cpu = self.inventory.host.current_cpu();
        if let Some((vm, source)) = self.inventory.vectors.user(cpu, vector) {
            self.assignments[vm].routes.arrived(source);
        }
    }

    pub fn has_iommu(&self) -> bool {
        self.inventory.iommu.is_ok()
    }

    /// Logs one access that the IOMMU has blocked, and says whether there was one.
    pub fn report_fault(&self) -> bool {
        let fault = self.inventory.iommu.as_ref().ok().and_then(|iommu| iommu.next_fault());
        fault.inspect(|&fault| self.report(fault)).is_some()
    }

    /// Logs one storm of interrupts, and says whether there was one.
    pub fn report_storm(&self) -> bool {
        self.assignments.iter().any(|assignment| assignment.routes.report_storm())
    }

    fn report(&self, Fault { requester, kind, reason }: Fault) {
        let (inventory, requester) = (self.inventory, Bdf(requester));
        let mut endpoints = inventory.functions.iter().filter(|it| it.role == Role::Endpoint);
        let vm = endpoints
            .find(|it| it.requesters().any(|id| id == requester))
            .and_then(|it| it.owner());
        let owner = vm.map_or("no VM", |vm| inventory.vm(vm).name);
        inventory.log.warn_ratelimited(
            vm,
            vm.into_iter().collect(),
            format_args!("the IOMMU blocked {kind} by {requester} of {owner} (reason {reason:#x})"),
        );
    }

    /// Lists the board's PCI functions. Each line is made when it is asked for.
    pub fn describe_devices(&self) -> impl Iterator<Item = String> {
        let iommu = match &self.inventory.iommu {
            Ok(_) => "IOMMU: on".into(),
            Err(why) => format!("IOMMU: off ({why})"),
        };
        let rows = self.inventory.functions.iter().map(|function| {
            let owner = match (function.role, function.owner()) {
                (Role::Chipset, _) => "(chipset)",
                (Role::Reserved(what), _) => what,
                (Role::Endpoint, vm) => vm.map_or("(nobody)", |vm| self.inventory.vm(vm).name),
            };
            let id = function.read(pci::VENDOR, Width::Dword);
            let (address, vendor, device) = (function.address, id & 0xffff, id >> 16);
            let class = function.class;
            format!("{address}  {vendor:04x}:{device:04x}  {class:06x}  {owner}")
        });
        [iommu, "DEVICE   ID         CLASS   OWNER".into()].into_iter().chain(rows)
    }

    /// Likewise, each physical interrupt that leads to a VM.
    pub fn describe_interrupts(&self) -> impl Iterator<Item = String> {
        self.assignments.iter().flat_map(|assignment| {
            let name = &assignment.config().name;
            assignment
                .routes
                .statuses()
                .map(move |(source, status)| describe(name, source, &status))
        })
    }
}

fn describe(vm: &str, source: Source, status: &Status) -> String {
    let physical = status.physical.map(|at| format!(" -> CPU {} vector {:#x}", at.cpu, at.vector));
    let target = match status.target {
        None => "(masked)".into(),
        Some(_) if status.is_direct() => "(direct)".into(),
        Some(Target::Pin(pin)) => format!("-> pin {pin}"),
        Some(Target::Message(msi)) => format!("-> vector {:#x}", msi.vector()),
    };
    let (physical, count) = (physical.unwrap_or_default(), status.count());
    format!("{vm}: {source}{physical} {target}, {count} taken by the hypervisor")
}
