//! Rules for a VM's part of SGX's enclave page cache.

use alloc::format;

use bulkhead_loader::{MemoryMap, layout};

use super::{Report, placed};
use crate::{Device, Epc, IoRange, Scenario, Size, Vm, VmKind};

/// The IOAPIC, the local APIC and PCI's configuration space lie between these and 4 GiB.
const CHIPSET: IoRange =
    IoRange::mmio(layout::ECAM_BASE, layout::HIGH_RAM_START - layout::ECAM_BASE);

pub fn check(scenario: &Scenario, report: &mut Report) {
    for (at, vm) in placed("vm", &scenario.vms) {
        let Some(epc) = &vm.epc else { continue };
        if vm.kind == VmKind::Service {
            // Its addresses are the board's, so no range of them is known to be free.
            report.refuse(&at, "the Service VM", &[("epc", true)]);
        } else if epc.size.0 == 0 || !epc.size.0.is_multiple_of(Size::PAGE.0) {
            report
                .error(format!("{at}.epc.size"), format!("an EPC cannot have {} bytes", epc.size.0))
                .help("give it whole pages, with the unit, such as \"32M\"");
        } else {
            address(scenario, &at, vm, epc, report);
        }
    }
}

fn address(scenario: &Scenario, at: &str, vm: &Vm, epc: &Epc, report: &mut Report) {
    let window = epc.window();
    let defect = if !window.base.is_multiple_of(Size::PAGE.0) {
        "does not start a page".into()
    } else if window.range().end > layout::PCI_HIGH_MEMORY.start {
        format!("ends beyond {:#x}", layout::PCI_HIGH_MEMORY.start)
    } else if let Some(other) = neighbour(scenario, vm, window) {
        format!("collides with {other}")
    } else {
        return;
    };
    let key = if epc.address.is_some() { "epc.address" } else { "epc" };
    report
        .error(format!("{at}.{key}"), format!("the EPC of {:?} {defect}", vm.name))
        .because(format!("it takes {window}"))
        .help("set its `address` to a free range above the VM's RAM and below 256G");
}

/// What else the VM has in a window.
fn neighbour(scenario: &Scenario, vm: &Vm, window: IoRange) -> Option<&'static str> {
    let memory = |range: core::ops::Range<u64>| IoRange::mmio(range.start, range.end - range.start);
    let map = MemoryMap::standard(vm.memory_bytes().max(layout::LEGACY_HOLE.end));
    let passed = vm.passthrough.mmio.iter().map(|it| IoRange::mmio(it.guest_address(), it.size.0));
    let handler = scenario.hypervisor.error_handler.iter().filter(|handler| handler.vm == vm.name);
    let mut others = (map.ram().map(|ram| ("its RAM", memory(ram))))
        .chain([("its PCI window", memory(layout::PCI_MEMORY)), ("its chipset", CHIPSET)])
        .chain(vm.devices.iter().filter_map(Device::window).map(|it| ("one of its devices", it)))
        .chain(passed.map(|range| ("a range that is passed to it", range)))
        .chain(handler.map(|it| ("the error page", IoRange::mmio(it.page, Size::PAGE.0))));
    others.find(|(_, other)| other.overlaps(window)).map(|(name, _)| name)
}
