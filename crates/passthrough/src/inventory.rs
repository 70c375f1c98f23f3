//! What the board has, and the rules for who may have which part of it.

use alloc::{boxed::Box, string::String, vec::Vec};
use core::{fmt, ops::Range, sync::atomic::Ordering::SeqCst};

use bulkhead_hal::{Hardware, Host, IoRegion, Iommu, Line, OpenError};
use bulkhead_loader::MemoryMap;
use bulkhead_mm::{DeviceRange, Memory};
use bulkhead_scenario::{Bdf, PciLine, PciPassthrough, ResetMethod, Scenario, VmKind};
use bulkhead_types::{IoRange, PAGE_SIZE, VmSet, ensure};
use log::Level;

use crate::guest::{RateLimitedLog, VmHandle};
use crate::physical::{Physical, Role, class};
use crate::quirks::Model;
use crate::refusal::{Reason, VmName};
use crate::reset::{Method, Reset};
use crate::scan::scan;
use crate::screen::Screen;
use crate::vectors::HostVectors;

/// Carries the [`Hardware`] through the layers above, which must not use it.
pub struct PhysicalDevices(&'static dyn Hardware);

impl PhysicalDevices {
    pub fn new(hardware: &'static dyn Hardware) -> Self {
        Self(hardware)
    }
}

pub struct Inventory {
    pub(crate) scenario: &'static Scenario,
    pub(crate) host: &'static dyn Host,
    pub(crate) hardware: &'static dyn Hardware,
    pub(crate) memory: &'static Memory,
    pub(crate) log: &'static dyn RateLimitedLog,
    /// Or why there is none.
    pub(crate) iommu: Result<&'static dyn Iommu, String>,
    pub(crate) functions: Vec<Physical>,
    /// One for each VM of the scenario.
    pub(crate) handles: Vec<VmHandle>,
    pub(crate) vectors: HostVectors,
    /// The index of the Service VM.
    pub(crate) service: Option<usize>,
    screen: Option<Screen>,
    interrupt_line_is_gsi: bool,
}

/// The debugger's port is the hypervisor's too.
fn open(
    scenario: &Scenario,
    hardware: &dyn Hardware,
    range: IoRange,
) -> Result<IoRegion, OpenError> {
    let region = hardware.open(range)?;
    match &scenario.hypervisor.gdb {
        Some(gdb) if IoRange::ports(gdb.port, 8).overlaps(range) => {
            Err(OpenError::Reserved("the debugger's port"))
        }
        _ => Ok(region),
    }
}

impl Inventory {
    /// Leaves the board untouched if no VM is to have any of it.
    pub fn take(
        PhysicalDevices(hardware): PhysicalDevices,
        scenario: &'static Scenario,
        host: &'static dyn Host,
        memory: &'static Memory,
        log: &'static dyn RateLimitedLog,
    ) -> &'static Self {
        let service = scenario.vms.iter().position(|vm| vm.kind == VmKind::Service);
        let any_is_listed = scenario.vms.iter().any(|vm| vm.passthrough != Default::default());
        let (functions, iommu) = if any_is_listed || service.is_some() {
            let record = |range| Ok(memory.record_device(open(scenario, hardware, range)?));
            (scan(hardware, host, record), hardware.start_iommu())
        } else {
            (Vec::new(), Err("no VM has a physical device".into()))
        };
        let inventory = Self {
            scenario,
            host,
            hardware,
            memory,
            log,
            iommu,
            screen: Screen::find(hardware, scenario, &functions),
            functions,
            handles: scenario.vms.iter().map(|_| VmHandle::default()).collect(),
            vectors: HostVectors::new(scenario, host.apic_ids().len()),
            service,
            interrupt_line_is_gsi: hardware.interrupt_line_is_gsi(),
        };
        for function in inventory.functions.iter().filter(|it| it.role == Role::Endpoint) {
            let listed = inventory.entry(function).map(|(vm, _)| vm);
            let from_boot = listed.filter(|&vm| scenario.vms[vm].starts_at_boot());
            function.set_owner(from_boot.or(service));
        }
        Box::leak(Box::new(inventory))
    }

    /// The way to the VM with this index in the scenario.
    pub fn handle(&self, vm: usize) -> &VmHandle {
        &self.handles[vm]
    }

    pub(crate) fn vm(&self, index: usize) -> VmName {
        VmName { index, name: &self.scenario.vms[index].name }
    }

    /// The screen, if `vm` has its function at this moment.
    pub(crate) fn screen_of(&self, vm: usize) -> Option<&Screen> {
        self.screen.as_ref().filter(|screen| self.functions[screen.function].owner() == Some(vm))
    }

    pub(crate) fn function(&self, address: Bdf) -> Result<&Physical, Reason> {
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

    pub(crate) fn iommu_over(&self, function: &Physical) -> Option<&'static dyn Iommu> {
        let iommu = *self.iommu.as_ref().ok()?;
        iommu.covers(function.address.0).then_some(iommu)
    }

    /// Why a function's DMA could reach other VMs.
    fn dma_unconfined_reason(&self, function: &Physical) -> Option<String> {
        match &self.iommu {
            _ if !function.can_master => None,
            Err(why) => Some(why.clone()),
            Ok(iommu) if !iommu.covers(function.address.0) => Some("none has it in scope".into()),
            Ok(iommu) if !iommu.remaps_interrupts() => Some("it cannot remap interrupts".into()),
            Ok(_) => None,
        }
    }

    /// Gives every reason why `function` cannot be assigned to `vm`.
    pub(crate) fn check_assignable(&self, function: &Physical, vm: usize) -> Vec<Reason> {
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
        let accepts_dma = entry.is_some_and(|entry| entry.1.accept_dma_without_iommu);
        if !accepts_dma {
            reasons.extend(self.dma_unconfined_reason(function).map(Reason::Unconfined));
        }
        // The device model tells its guest where RAM is, and knows of no such holes.
        if !self.scenario.vms[vm].starts_at_boot() {
            let first = self.ram_out_of_reach(function, vm).into_iter().map(|it| it.start).min();
            reasons.extend(first.map(Reason::UnderWindow));
        }
        let wants_reset = self.listed_reset(function).is_some_and(|it| it != ResetMethod::None);
        if wants_reset && self.reset_method(function).is_none() {
            reasons.push(Reason::NoSuchReset);
        }
        let iommu = self.iommu_over(function);
        // Firmware's use of these two kinds ends when a driver takes them over.
        if !function.is(class::USB) && function.base_class() != class::DISPLAY {
            let rmrrs = iommu.map(|iommu| iommu.rmrrs(function.address.0));
            let rmrrs = rmrrs.into_iter().flatten();
            reasons.extend(rmrrs.map(|range| Reason::UsedByFirmware(range.start.as_u64())));
        }
        for (other, owner) in self.foreign(vm) {
            let is_spare = Some(owner) == self.service;
            let (address, owner) = (other.address, self.vm(owner));
            if address == function.address {
                if !is_spare {
                    reasons.push(Reason::Taken(owner));
                }
                continue;
            }
            let is_shared = |id| other.requesters().any(|others| others == id);
            if iommu.is_some() && function.requesters().any(is_shared) {
                reasons.push(Reason::Indistinct(address, owner));
            } else if !accepts_dma
                && let Some(switch) = function.wiring.open_switch_with(&other.wiring)
            {
                reasons.push(Reason::OpenSwitch(address, owner, switch));
            }
            let shared = function.placed_bars().find(|bar| other.decodes(bar.range()));
            let page = shared.map(|bar| bar.address & !(PAGE_SIZE as u64 - 1));
            reasons.extend(page.map(|page| Reason::SharedPage(page, address, owner)));
        }
        reasons
    }

    /// The addresses of a VM's RAM at which a bridge would take a function's DMA for its own.
    pub(crate) fn ram_out_of_reach(&self, function: &Physical, vm: usize) -> Vec<Range<u64>> {
        let ram = MemoryMap::standard(self.scenario.vms[vm].memory_bytes());
        let parts = function.wiring.kept_below.iter().flat_map(|window| {
            ram.ram().map(|ram| ram.start.max(window.start)..ram.end.min(window.end))
        });
        parts.filter(|part| !part.is_empty()).collect()
    }

    fn listed_reset(&self, function: &Physical) -> Option<ResetMethod> {
        self.entry(function)?.1.reset
    }

    pub(crate) fn begin_reset(&self, function: &'static Physical, among: &mut Reset) {
        among.begin(function, self.reset_method(function), self.host);
    }

    fn reset_method(&self, function: &Physical) -> Option<Method> {
        function.reset_method(self.listed_reset(function))
    }

    /// Says where the division of the board is weaker than one might think.
    pub(crate) fn log_weaknesses(&self) {
        let say = |vm: usize, what: fmt::Arguments| {
            VmSet::only(vm).log(Level::Info, format_args!("{}: {what}", self.vm(vm)));
        };
        if let Some(service) = self.service {
            let mut its_own = self.functions.iter().filter(|it| it.owner() == Some(service));
            if let Some(reason) = its_own.find_map(|it| self.dma_unconfined_reason(it)) {
                say(service, format_args!("no IOMMU confines the DMA of its devices ({reason})"));
            }
            for function in self.functions.iter().filter(|it| it.owner() == Some(service)) {
                let address = function.address;
                if self.needs_intx(function)
                    && let Err(reason) = self.intx_line(function)
                {
                    say(service, format_args!("{address} cannot interrupt: {reason}"));
                }
            }
        }
        for function in &self.functions {
            let Some(vm) = function.owner().filter(|&vm| Some(vm) != self.service) else {
                continue;
            };
            let address = function.address;
            if let Some(reason) = self.dma_unconfined_reason(function) {
                say(vm, format_args!("no IOMMU confines the DMA of {address} ({reason})"));
            }
            if self.reset_method(function).is_none() {
                say(
                    vm,
                    format_args!("{address} cannot be reset, and keeps its state across restarts"),
                );
            }
        }
    }

    /// Gives `vm` ports or registers that lie outside of any PCI function.
    pub(crate) fn claim_range(
        &self,
        range: IoRange,
        vm: usize,
    ) -> Result<&'static DeviceRange, Reason> {
        let region = open(self.scenario, self.hardware, range).map_err(|error| match error {
            OpenError::Ram => Reason::Reserved("RAM"),
            OpenError::Reserved(what) => Reason::Reserved(what),
            OpenError::Unreachable => Reason::Missing,
        })?;
        for function in self.functions.iter().filter(|function| function.decodes(range)) {
            if let Some(owner) = function.owner() {
                return Err(Reason::InBar(function.address, self.vm(owner)));
            }
        }
        let registers = self.memory.record_device(region);
        registers.set_owner(Some(vm));
        Ok(registers)
    }

    /// The line that a function's INTx drives: as its entry or the board file says, or else as an
    /// emulator's firmware noted.
    fn intx_line(&self, function: &Physical) -> Result<Line, Reason> {
        const UNKNOWN: [u32; 2] = [0, 0xff];
        ensure(function.has_intx(), Reason::NoLine)?;
        let is_it = |line: &&PciLine| {
            line.address == function.address && Model(line.vendor, line.device) == function.model
        };
        let of_board = self.scenario.hypervisor.pci_lines.iter().find(is_it).map(|line| line.irq);
        let noted = Some(function.interrupt_line)
            .filter(|irq| self.interrupt_line_is_gsi && !UNKNOWN.contains(irq));
        let irq = self.listed_irq(function).or(of_board).or(noted).ok_or(Reason::NoLine)?;
        let line = self.hardware.line(irq).ok_or(Reason::MissingLine(irq))?;
        Ok(Line { level_triggered: true, ..line })
    }

    fn listed_irq(&self, function: &Physical) -> Option<u32> {
        self.entry(function)?.1.irq
    }

    /// Whether a function cannot do without its INTx, or the scenario asks for it.
    pub(crate) fn needs_intx(&self, function: &Physical) -> bool {
        let has_only_intx = function.has_intx() && !function.has_msi();
        has_only_intx || self.listed_irq(function).is_some()
    }

    /// The line of a function's INTx, if `vm` can have it to itself.
    pub(crate) fn own_line(&self, function: &Physical, vm: usize) -> Result<Line, Reason> {
        // A Service VM entry only supplies the GSI. It does not reserve the function, which may
        // still be assigned to another VM.
        let listed_for = self.entry(function).map(|entry| entry.0);
        if let Some(other) = listed_for.filter(|&other| other != vm && Some(other) != self.service)
        {
            return Err(Reason::Taken(self.vm(other)));
        }
        let line = self.intx_line(function)?;
        self.check_line(line, vm).map(|()| line)
    }

    /// Whether a function of a VM other than `vm` may assert a line at this moment.
    pub(crate) fn is_driven_by_other(&self, line: Line, vm: usize) -> bool {
        let mut drivers = self.foreign(vm).filter(|(f, _)| f.drives_line.load(SeqCst));
        drivers.any(|(f, _)| self.intx_line(f).is_ok_and(|other| other.gsi == line.gsi))
    }

    /// Checks that no VM but `vm` uses a line.
    pub(crate) fn check_line(&self, line: Line, vm: usize) -> Result<(), Reason> {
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
            Some(other) => Err(Reason::SharedLine(line.gsi, self.vm(other))),
            None => Ok(()),
        }
    }
}
