//! What the board has, and the rules for who may have which part of it.

use alloc::{string::String, vec::Vec};
use core::{fmt, ops::Range, sync::atomic::Ordering::SeqCst};

use bulkhead_devices::{IoRange, Space};
use bulkhead_scenario::{Bdf, PciPassthrough, Scenario, VmKind};
use spin::Mutex;

use super::guest::Contact;
use super::physical::{Physical, Role, class};
use super::refusal::Reason;
use super::scan::{PAGE, overlap, range_of, scan, share_a_page};
use super::vectors::Vectors;
use super::{Hardware, Iommu, Line};
use crate::{host::Host, throttle::Throttle};

pub struct Inventory {
    pub scenario: &'static Scenario,
    pub host: &'static dyn Host,
    pub hardware: &'static dyn Hardware,
    /// Or why there is none.
    pub iommu: Result<&'static dyn Iommu, String>,
    pub functions: Vec<Physical>,
    /// One for each VM of the scenario.
    pub contacts: Vec<Contact>,
    pub vectors: Vectors,
    /// The index of the Service VM.
    pub service: Option<usize>,
    reserved: Vec<(IoRange, &'static str)>,
    /// One for each VM, and a last one for devices that are no VM's.
    throttles: Vec<Mutex<Throttle>>,
}

impl Inventory {
    /// Leaves the board untouched if no VM is to have any of it.
    pub fn take(
        scenario: &'static Scenario,
        host: &'static dyn Host,
        hardware: &'static dyn Hardware,
    ) -> Self {
        let service = (scenario.vms.iter()).position(|vm| vm.kind == VmKind::Service);
        let listed = (scenario.vms.iter()).any(|vm| vm.passthrough != Default::default());
        let mut reserved = hardware.reserved();
        let debugger = scenario.hypervisor.gdb.as_ref();
        reserved.extend(debugger.map(|gdb| (IoRange::ports(gdb.port, 8), "the debugger's port")));
        let (functions, iommu) = match listed || service.is_some() {
            true => (scan(hardware, &reserved), hardware.start_iommu()),
            false => (Vec::new(), Err("no VM has a physical device".into())),
        };
        let inventory = Self {
            scenario,
            host,
            hardware,
            iommu,
            functions,
            contacts: scenario.vms.iter().map(|_| Contact::default()).collect(),
            vectors: Vectors::new(host.apic_ids().len()),
            service,
            reserved,
            throttles: (0..=scenario.vms.len()).map(|_| Mutex::default()).collect(),
        };
        for function in (inventory.functions.iter()).filter(|f| f.role == Role::Endpoint) {
            let listed = inventory.entry(function).map(|(vm, _)| vm);
            let from_boot = listed.filter(|&vm| scenario.vms[vm].starts_at_boot());
            function.set_owner(from_boot.or(service));
        }
        inventory
    }

    pub fn name(&self, vm: usize) -> &'static str {
        &self.scenario.vms[vm].name
    }

    /// Logs something that a VM or its devices can repeat without end.
    pub fn complain(&self, vm: Option<usize>, message: fmt::Arguments) {
        let throttle = &self.throttles[vm.unwrap_or(self.scenario.vms.len())];
        let admitted = throttle.lock().admit(self.host.now(), self.host.ticks_per_second());
        match admitted {
            None => {}
            Some(0) => log::warn!("{message}"),
            Some(count) => log::warn!("{message} ({count} messages suppressed)"),
        }
    }

    pub fn function(&self, address: Bdf) -> Result<&Physical, Reason> {
        self.functions.iter().find(|f| f.address == address).ok_or(Reason::Missing)
    }

    /// The VM for which the scenario lists a function, and that entry.
    fn entry(&self, function: &Physical) -> Option<(usize, &'static PciPassthrough)> {
        self.scenario.vms.iter().enumerate().find_map(|(index, vm)| {
            let mut entries = vm.passthrough.pci.iter();
            Some((index, entries.find(|e| e.address == function.address)?))
        })
    }

    /// The functions of VMs other than `vm`, each with its VM. What the Service VM only keeps for a
    /// post-launched VM counts as that VM's.
    fn foreign(&self, vm: usize) -> impl Iterator<Item = (&Physical, usize)> {
        self.functions.iter().filter_map(move |function| {
            let owner = function.owner()?;
            let listed = self.entry(function).filter(|_| Some(owner) == self.service);
            let owner = listed.map_or(owner, |entry| entry.0);
            (owner != vm).then_some((function, owner))
        })
    }

    pub fn iommu_over(&self, function: &Physical) -> Option<&'static dyn Iommu> {
        let iommu = *self.iommu.as_ref().ok()?;
        iommu.covers(function.address).then_some(iommu)
    }

    /// Why a function's DMA could reach other VMs.
    fn hole(&self, function: &Physical) -> Option<String> {
        match &self.iommu {
            _ if !function.can_master => None,
            Err(why) => Some(why.clone()),
            Ok(iommu) if !iommu.covers(function.address) => Some("none has it in scope".into()),
            Ok(iommu) if !iommu.remaps_interrupts() => Some("it cannot remap interrupts".into()),
            Ok(_) => None,
        }
    }

    /// Everything that speaks against giving `function` to `vm`.
    pub fn objections(&self, function: &Physical, vm: usize) -> Vec<Reason> {
        match function.role {
            Role::Chipset => return [Reason::Chipset].into(),
            Role::Reserved(what) => return [Reason::Reserved(what)].into(),
            Role::Endpoint if Some(vm) == self.service => return Vec::new(),
            Role::Endpoint => {}
        }
        let unassigned = function.bars.iter().filter(|bar| bar.address == 0);
        let mut reasons: Vec<_> =
            (unassigned.map(|bar| Reason::UnassignedBar(bar.index))).collect();
        let entry = self.entry(function).filter(|entry| entry.0 == vm);
        if !entry.is_some_and(|entry| entry.1.accept_dma_without_iommu) {
            reasons.extend(self.hole(function).map(Reason::Unconfined));
        }
        let iommu = self.iommu_over(function);
        // Firmware's use of these two kinds ends when a driver takes them over.
        if !function.is(class::USB) && function.base_class() != class::DISPLAY {
            let reserved = iommu.map(|iommu| iommu.reserved_memory(function.address));
            let reserved = reserved.into_iter().flatten();
            reasons.extend(reserved.map(|range| Reason::UsedByFirmware(range.start)));
        }
        for (other, owner) in self.foreign(vm) {
            let is_spare = Some(owner) == self.service;
            let (address, owner) = (other.address, self.name(owner));
            if address == function.address {
                reasons.extend((!is_spare).then_some(Reason::Taken(owner)));
                continue;
            }
            if iommu.is_some() && other.requester() == function.requester() {
                reasons.push(Reason::Indistinct(address, owner));
            }
            let shared = function.placed_bars().find(|bar| other.decodes(bar.window()));
            let page = shared.map(|bar| bar.address / PAGE * PAGE);
            reasons.extend(page.map(|page| Reason::SharedPage(page, address, owner)));
        }
        reasons
    }

    /// Says where the division of the board is weaker than one might think.
    pub fn warn(&self) {
        let owned = (self.functions.iter()).filter_map(|f| Some((f, f.owner()?)));
        let mut holes = owned.clone().filter(|entry| Some(entry.1) == self.service);
        if let Some((hole, vm)) = holes.find_map(|(f, vm)| Some((self.hole(f)?, self.name(vm)))) {
            log::info!("{vm}: no IOMMU confines the DMA of its devices ({hole})");
        }
        for (function, vm) in owned.filter(|entry| Some(entry.1) != self.service) {
            let (address, vm) = (function.address, self.name(vm));
            if let Some(hole) = self.hole(function) {
                log::info!("{vm}: no IOMMU confines the DMA of {address} ({hole})");
            }
            if function.reset_method().is_none() {
                log::info!("{vm}: {address} cannot be reset, and keeps its state across restarts");
            }
        }
    }

    pub fn is_ram(&self, range: &Range<u64>) -> bool {
        self.hardware.ram().iter().any(|ram| overlap(ram, range))
    }

    /// Checks ports or addresses that are to be passed through outside of any PCI function.
    pub fn check_window(&self, window: IoRange) -> Result<(), Reason> {
        if window.space == Space::Mmio && self.is_ram(&range_of(window)) {
            return Err(Reason::Reserved("RAM"));
        }
        if let Some((_, what)) = self.reserved.iter().find(|entry| share_a_page(entry.0, window)) {
            return Err(Reason::Reserved(what));
        }
        let mut holders = self.functions.iter().filter(|f| f.decodes(window));
        let owned = holders.find_map(|function| Some((function.address, function.owner()?)));
        owned.map_or(Ok(()), |(at, vm)| Err(Reason::InBar(at, self.name(vm))))
    }

    /// The line that a function's INTx drives: as the scenario says, or else as firmware noted.
    fn intx_line(&self, function: &Physical) -> Result<Line, Reason> {
        const UNKNOWN: [u32; 2] = [0, 0xff];
        function.wiring.intx.ok_or(Reason::NoLine)?;
        let noted = Some(function.noted_irq).filter(|irq| !UNKNOWN.contains(irq));
        let irq = self.listed_irq(function).or(noted).ok_or(Reason::NoLine)?;
        let line = self.hardware.line(irq).ok_or(Reason::MissingLine(irq))?;
        Ok(Line { level_triggered: true, ..line })
    }

    fn listed_irq(&self, function: &Physical) -> Option<u32> {
        self.entry(function)?.1.irq
    }

    /// Whether a function cannot do without its INTx, or the scenario asks for it.
    pub fn needs_intx(&self, function: &Physical) -> bool {
        let has_only_intx = function.wiring.intx.is_some() && !function.has_messages();
        has_only_intx || self.listed_irq(function).is_some()
    }

    /// The line of a function's INTx, if `vm` can have it to itself.
    pub fn own_line(&self, function: &Physical, vm: usize) -> Result<Line, Reason> {
        // An entry of the Service VM's only names the line, which goes along when it lends the function.
        let listed_for = self.entry(function).map(|entry| entry.0);
        if let Some(other) = listed_for.filter(|&other| other != vm && Some(other) != self.service)
        {
            return Err(Reason::Taken(self.name(other)));
        }
        let line = self.intx_line(function)?;
        self.check_line(line, vm).map(|()| line)
    }

    /// Whether a function of a VM other than `vm` may assert a line at this moment.
    pub fn is_driven_by_other(&self, line: Line, vm: usize) -> bool {
        let mut drivers = self.foreign(vm).filter(|(f, _)| f.drives_line.load(SeqCst));
        drivers.any(|(f, _)| self.intx_line(f).is_ok_and(|other| other.gsi == line.gsi))
    }

    /// Checks that no VM but `vm` uses a line.
    pub fn check_line(&self, line: Line, vm: usize) -> Result<(), Reason> {
        let is_it = |other: Option<Line>| other.is_some_and(|other| other.gsi == line.gsi);
        let uses_intx = |f: &Physical| self.needs_intx(f) || f.drives_line.load(SeqCst);
        let mut functions = self.foreign(vm);
        let by_function = functions.find(|(f, _)| uses_intx(f) && is_it(self.intx_line(f).ok()));
        let lists_it = |&other: &usize| {
            let mut lines = self.scenario.vms[other].passthrough.interrupts.iter();
            other != vm && lines.any(|entry| is_it(self.hardware.line(entry.irq)))
        };
        let by_entry = (0..self.scenario.vms.len()).find(lists_it);
        match by_function.map(|found| found.1).or(by_entry) {
            Some(other) => Err(Reason::SharedLine(line.gsi, self.name(other))),
            None => Ok(()),
        }
    }
}
