//! Rules for shared memory, serial links and the slots of each VM's PCI bus.

use alloc::{format, string::String, vec::Vec};

use super::{Report, devices::LAST_LINE, placed};
use crate::{PciFunction, Scenario, Size, Vm};

const LONGEST_REGION_NAME: usize = 27;
const LARGEST_REGION: Size = Size::mib(512);
const MOST_PEERS: usize = 16;

pub fn check(scenario: &Scenario, report: &mut Report) {
    shared_memory(scenario, report);
    serial_links(scenario, report);
    for (at, vm) in placed("vm", &scenario.vms) {
        slots(scenario, &at, vm, report);
    }
}

fn shared_memory(scenario: &Scenario, report: &mut Report) {
    for (index, (at, region)) in placed("shared_memory", &scenario.shared_memory).enumerate() {
        let (name, size) = (&region.name, region.size);
        report.name(&at, name, LONGEST_REGION_NAME);
        if scenario.shared_memory[..index].iter().any(|other| other.name == *name) {
            report
                .error(format!("{at}.name"), format!("two regions are named {name:?}"))
                .help("rename one");
        }
        if !size.0.is_power_of_two() || !(Size::PAGE..=LARGEST_REGION).contains(&size) {
            report
                .error(format!("{at}.size"), format!("a PCI device cannot map a region of {size}"))
                .help(format!("use a power of two from {} to {LARGEST_REGION}", Size::PAGE));
        }
        if !(1..=MOST_PEERS).contains(&region.peers.len()) {
            report
                .error(format!("{at}.peers"), format!("{name:?} has {} peers", region.peers.len()))
                .help(format!("list 1 to {MOST_PEERS} VMs"));
        }
        for (position, (at, peer)) in placed(format!("{at}.peers"), &region.peers).enumerate() {
            report.vm(scenario, &at, &peer.vm);
            if region.peers[..position].iter().any(|other| other.vm == peer.vm) {
                report
                    .error(format!("{at}.vm"), format!("{:?} joins {name:?} twice", peer.vm))
                    .help("remove one");
            }
        }
    }
}

fn serial_links(scenario: &Scenario, report: &mut Report) {
    for (at, link) in placed("serial_link", &scenario.serial_links) {
        if !matches!(&link.ends[..], [one, other] if one.vm != other.vm) {
            report
                .error(format!("{at}.ends"), "the link does not join two different VMs")
                .help("list two ends, each with its own `vm`");
        }
        for (at, end) in placed(format!("{at}.ends"), &link.ends) {
            report.vm(scenario, &at, &end.vm);
            report.bound(&at, "irq", end.irq, [3, LAST_LINE]);
            let (owner, misplaced) = match end.port {
                Some(_) => ("an end that has a port", ("slot", end.slot.is_some())),
                None => ("an end on PCI", ("irq", end.irq.is_some())),
            };
            report.refuse(&at, owner, &[misplaced]);
        }
    }
}

fn slots(scenario: &Scenario, at: &str, vm: &Vm, report: &mut Report) {
    let functions = scenario.pci_functions(vm);
    if functions.len() < scenario.wanted_slots(vm).len() {
        report
            .error(at, format!("{:?} has more PCI devices than free slots", vm.name))
            .help("set `slot` in some to another function of the same device, such as \"00:09.1\"");
    }
    let mut taken = Vec::new();
    for (slot, function) in functions {
        let is_link =
            matches!(function, PciFunction::SharedMemory { .. } | PciFunction::SerialLink { .. });
        // The device model keeps 0 to 2 and 0x1f for the host bridge, graphics and the LPC bridge.
        let (first, last) = if is_link && !vm.starts_at_boot() { (3, 0x1e) } else { (1, 0x1f) };
        let place = format!("{}.slot", function.place(at));
        if slot.bus() != 0 || !(first..=last).contains(&slot.device()) {
            report
                .error(place, format!("{:?} cannot have this device at {slot}", vm.name))
                .help(format!("use 00:{first:02x}.0 to 00:{last:02x}.7, or remove `slot`"));
        } else if taken.contains(&slot) {
            report
                .error(place, format!("{:?} has two devices at {slot}", vm.name))
                .help("remove `slot` to have a free one chosen");
        }
        taken.push(slot);
    }
}

impl PciFunction {
    /// The place of the function's table, given that of its VM.
    pub fn place(self, vm: &str) -> String {
        match self {
            Self::Passthrough(index) => format!("{vm}.passthrough.pci.{index}"),
            Self::Virtio(index) => format!("{vm}.virtio.{index}"),
            Self::SharedMemory { region, peer } => format!("shared_memory.{region}.peers.{peer}"),
            Self::SerialLink { link, end } => format!("serial_link.{link}.ends.{end}"),
        }
    }
}
