//! Rules that need the board's devices: what exists, and what can be isolated.

use bulkhead_scenario::{
    Bdf, Console, IoRange, PciFunction, Report, Scenario, Size, Space, Vm, VmKind, placed,
};
use bulkhead_types::pci;

use crate::board::{Bar, Board, Iommu, IommuKind, PciDevice};

pub fn check(scenario: &Scenario, board: &Board, report: &mut Report) {
    console(scenario, board, report);
    if board.pci.is_empty() {
        return;
    }
    for (at, vm) in placed("vm", &scenario.vms) {
        for (at, wanted) in placed(format!("{at}.passthrough.pci"), &vm.passthrough.pci) {
            let (place, address) = (format!("{at}.address"), wanted.address);
            let Some(device) = board.pci_device(address) else {
                let choices: Vec<_> = board
                    .pci
                    .iter()
                    .filter(|device| !board.is_chipset(device))
                    .map(|device| device.address.to_string())
                    .collect();
                report
                    .error(place, format!("the board has no PCI device {address}"))
                    .help(format!("it has {}", choices.join(", ")));
                continue;
            };
            if board.is_chipset(device) {
                report
                    .error(place, format!("{address} is a bridge or a part of the chipset"))
                    .because("no VM can own one")
                    .help("pass the devices behind or beside it");
            } else if !wanted.accept_dma_without_iommu && !board.confines(address) {
                report
                    .error(place, format!("no IOMMU that Bulkhead can use covers {address}"))
                    .because("its DMA could reach every VM's memory")
                    .help("turn VT-d or AMD-Vi on in the firmware, or set accept_dma_without_iommu = true");
            } else {
                neighbours(scenario, &place, vm, device, board, report);
            }
        }
        ranges(scenario, &at, vm, board, report);
        if vm.kind == VmKind::Service {
            virtual_slots(scenario, &at, vm, board, report);
        }
    }
}

impl Board {
    /// Whether an IOMMU translates the DMA of the device at `address`.
    pub fn confines(&self, address: Bdf) -> bool {
        // The first release's `inspect` listed no devices for AMD-Vi, which serves them all.
        let is_unlisted = |unit: &Iommu| unit.kind == IommuKind::AmdVi && unit.devices.is_empty();
        let covers = |unit: &Iommu| unit.covers_rest || unit.devices.contains(&address);
        self.iommus.iter().any(|unit| covers(unit) || is_unlisted(unit))
    }

    /// The hypervisor goes by the same rule.
    pub(super) fn is_chipset(&self, device: &PciDevice) -> bool {
        pci::is_chipset(device.class, self.is_beside_isa_bridge(device))
    }

    fn is_beside_isa_bridge(&self, device: &PciDevice) -> bool {
        self.pci.iter().any(|other| other.is_beside(device) && pci::is_isa_bridge(other.class))
    }

    /// Why two functions must have the same owner, if they must.
    fn tie(&self, one: &PciDevice, other: &PciDevice) -> Option<&'static str> {
        // Linux groups the functions of the chipset's own slot, since they lack ACS. Each has a
        // requester ID of its own, and one of them is the onboard network card.
        let are_onboard = one.is_beside(other) && self.is_beside_isa_bridge(one);
        if one.is_grouped_with(other) && !are_onboard {
            return Some("the IOMMU cannot tell them apart");
        }
        let shares_page = one.windows().any(|mine| other.windows().any(|it| it.overlaps(mine)));
        shares_page.then_some("their registers share a page")
    }
}

impl PciDevice {
    /// Whether the two are functions of one device.
    fn is_beside(&self, other: &Self) -> bool {
        self.address.0 >> 3 == other.address.0 >> 3
    }

    fn is_grouped_with(&self, other: &Self) -> bool {
        self.iommu_group.is_some() && self.iommu_group == other.iommu_group
    }

    /// What a VM reaches through the device's BARs, which is whole pages.
    fn windows(&self) -> impl Iterator<Item = IoRange> {
        let window = |bar: &Bar| {
            if bar.io {
                IoRange::new(Space::Port, bar.address, bar.size.0)
            } else {
                IoRange::mmio(bar.address & !(Size::PAGE.0 - 1), bar.size.max(Size::PAGE).0)
            }
        };
        self.bars.iter().filter(|bar| bar.address != 0).map(window)
    }
}

/// The VM that lists the device, or else the Service VM.
fn owner(scenario: &Scenario, address: Bdf) -> Option<&Vm> {
    let lists = |vm: &&Vm| vm.passthrough.pci.iter().any(|device| device.address == address);
    scenario.vms.iter().find(lists).or(scenario.service_vm())
}

fn neighbours(
    scenario: &Scenario,
    place: &str,
    vm: &Vm,
    device: &PciDevice,
    board: &Board,
    report: &mut Report,
) {
    let mut beside = Vec::new();
    for other in board.pci.iter().filter(|other| !board.is_chipset(other)) {
        let Some(owner) = owner(scenario, other.address).filter(|it| it.name != vm.name) else {
            continue;
        };
        let other_name = format!("{}, which {:?} has", other.address, owner.name);
        if let Some(tie) = board.tie(device, other) {
            let cause = format!("{} cannot be isolated from {other_name}", device.address);
            report.error(place, cause).because(tie).help("give both to one VM");
        } else if device.is_grouped_with(other) {
            beside.push(other_name);
        }
    }
    if !beside.is_empty() {
        report
            .warning(place, format!("{} might reach {}", device.address, beside.join(", and ")))
            .because("the chipset has no ACS between them")
            .help("if its datasheet does not rule that out, give them to one VM");
    }
}

fn ranges(scenario: &Scenario, at: &str, vm: &Vm, board: &Board, report: &mut Report) {
    let mmio = placed(format!("{at}.passthrough.mmio"), &vm.passthrough.mmio)
        .map(|(at, range)| (at, IoRange::mmio(range.address, range.size.0)));
    let ports = placed(format!("{at}.passthrough.ports"), &vm.passthrough.ports)
        .map(|(at, range)| (at, IoRange::ports(range.port, range.count)));
    for (place, window) in mmio.chain(ports) {
        let is_hit = |device: &&PciDevice| device.windows().any(|bar| bar.overlaps(window));
        if let Some(device) = board.pci.iter().find(is_hit)
            && let Some(owner) = owner(scenario, device.address)
        {
            report
                .error(
                    place,
                    format!(
                        "{window} collide with PCI device {}, which {:?} has",
                        device.address, owner.name
                    ),
                )
                .help("pass the whole device in [[vm.passthrough.pci]], and remove this range");
        } else if board
            .iommus
            .iter()
            .any(|unit| IoRange::mmio(unit.address, Size::PAGE.0).overlaps(window))
        {
            report
                .error(place, format!("{window} hold an IOMMU's registers"))
                .help("leave them to the hypervisor");
        }
    }
}

fn virtual_slots(scenario: &Scenario, at: &str, vm: &Vm, board: &Board, report: &mut Report) {
    let is_real = |slot: Bdf| board.pci_device(slot).is_some();
    for (slot, function) in scenario.pci_functions(vm) {
        if is_real(slot) && !matches!(function, PciFunction::Passthrough(_)) {
            let free = board.free_slots().next().map(|slot| format!(", such as \"{slot}\""));
            report
                .error(
                    format!("{}.slot", function.place(at)),
                    format!("the Service VM already has a real device at {slot}"),
                )
                .help(format!("set `slot` to a free address{}", free.unwrap_or_default()));
        }
    }
}

fn console(scenario: &Scenario, board: &Board, report: &mut Report) {
    let is_there = match scenario.hypervisor.console {
        Console::Auto | Console::None => true,
        Console::Port(port) => board.serial.iter().any(|serial| serial.port == Some(port)),
        Console::Mmio(address) => board.serial.iter().any(|serial| serial.mmio == Some(address)),
        Console::Pci(address) => board.pci_device(address).is_some(),
    };
    if !is_there && !board.serial.is_empty() {
        report
            .warning("hypervisor.console", "the board has no such serial port")
            .help("choose one of the board file's [[serial]] tables");
    }
}
