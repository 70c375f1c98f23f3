//! Rules for the size and place of each VM's RAM.

use alloc::format;
use core::ops::Range;

use super::{Machine, Report, placed};
use crate::{IoRange, Scenario, Size, Vm, VmKind};

/// A guest's first megabyte holds its firmware tables.
const SMALLEST: Size = Size::mib(1);
const LARGEST: Size = Size::mib(1 << 20);
/// What the hypervisor keeps for itself.
const HYPERVISOR: Size = Size::mib(4);
/// The Service VM is identity-mapped, and a kernel expects RAM at the lowest addresses.
const SERVICE_VM_LOW: Size = Size::mib(64);

pub fn check(scenario: &Scenario, machine: &Machine, report: &mut Report) {
    for (index, (at, vm)) in placed("vm", &scenario.vms).enumerate() {
        size(&at, vm, report);
        if vm.kind == VmKind::PreLaunched {
            address(scenario, index, machine, report);
        } else {
            let misplaced = [("host_address", vm.host_address.is_some())];
            report.refuse(&at, "a VM that is not pre-launched", &misplaced);
        }
    }
    totals(scenario, machine, report);
}

fn size(at: &str, vm: &Vm, report: &mut Report) {
    let (place, name) = (format!("{at}.memory"), &vm.name);
    match vm.memory {
        // A post-launched VM without a kernel gets both from the device model's command line.
        None if vm.kind == VmKind::Service || !vm.starts_at_boot() && vm.kernel.is_none() => {}
        None => {
            report.error(place, format!("{name:?} has no memory")).help("add memory = \"256M\"")
        }
        Some(size) if !(SMALLEST..=LARGEST).contains(&size) => report
            .error(place, format!("{name:?} cannot run in {} bytes", size.0))
            .help(format!("give it {SMALLEST} to {LARGEST}, with the unit, such as \"256M\"")),
        Some(size) if !size.0.is_multiple_of(Size::PAGE.0) => report
            .error(place, format!("{size} is not a whole number of pages"))
            .help(format!("use \"{}\"", Size(size.0.next_multiple_of(SMALLEST.0)))),
        Some(_) => {}
    }
}

fn address(scenario: &Scenario, index: usize, machine: &Machine, report: &mut Report) {
    let window_of = |vm: &Vm| Some(IoRange::mmio(vm.host_address?, vm.memory_bytes()));
    let vm = &scenario.vms[index];
    let Some(window) = window_of(vm) else {
        return;
    };
    let lowest = if scenario.service_vm().is_some() { SERVICE_VM_LOW } else { SMALLEST };
    let overlaps = |other: &&Vm| window_of(other).is_some_and(|theirs| theirs.overlaps(window));
    let defect = if !window.base.is_multiple_of(Size::PAGE.0) {
        "does not start a page".into()
    } else if window.base < lowest.0 {
        format!("lies in the first {lowest}, which is reserved")
    } else if let Some(other) = scenario.vms[..index].iter().find(overlaps) {
        format!("overlaps that of {:?}", other.name)
    } else if let Some(hole) = first_hole(window.range(), machine.ram) {
        format!("lies outside the board's RAM from {hole:#x}")
    } else {
        return;
    };
    report
        .error(format!("vm.{index}.host_address"), format!("the memory of {:?} {defect}", vm.name))
        .because(format!("it takes {window}"))
        .help("move it, or remove `host_address` to let the hypervisor choose");
}

/// The first address of `range` that known RAM does not cover.
fn first_hole(range: Range<u64>, ram: &[Range<u64>]) -> Option<u64> {
    let mut next = range.start;
    while let Some(covering) = ram.iter().find(|ram| ram.contains(&next)) {
        next = covering.end;
    }
    (!ram.is_empty() && next < range.end).then_some(next)
}

fn totals(scenario: &Scenario, machine: &Machine, report: &mut Report) {
    let mib = |bytes: u64| bytes >> 20;
    let lent = scenario.memory_lent();
    let mut needed = scenario.memory_at_boot().saturating_add(HYPERVISOR.0);
    let service = placed("vm", &scenario.vms).find(|(_, vm)| vm.kind == VmKind::Service);
    match service.map(|(at, vm)| (at, vm.memory)) {
        Some((_, None)) => needed = needed.saturating_add(lent).saturating_add(SERVICE_VM_LOW.0),
        Some((at, Some(size))) if lent > 0 && lent >= size.0 => {
            let (place, lent) = (format!("{at}.memory"), mib(lent));
            let cause = format!("post-launched VMs borrow {lent}M, and the Service VM has {size}");
            let alone = |vm: &Vm| !vm.starts_at_boot() && vm.memory >= Some(size);
            let problem = if scenario.vms.iter().any(alone) {
                report.error(place, cause)
            } else {
                report.warning(place, cause)
            };
            problem.help("give it more, or remove its `memory` so that it gets all that is left");
        }
        _ => {}
    }
    let lengths = machine.ram.iter().map(|range| range.end.saturating_sub(range.start));
    let available = lengths.fold(0, u64::saturating_add);
    if available > 0 && needed > available {
        let largest = placed("vm", &scenario.vms).max_by_key(|(_, vm)| vm.memory).map(|(at, _)| at);
        let (needed, available) = (mib(needed), mib(available));
        let cause =
            format!("the scenario needs {needed} MiB of RAM, and the board has {available} MiB");
        report
            .error(format!("{}.memory", largest.unwrap_or_default()), cause)
            .help(format!("take at least {}M from the VMs", needed - available + 1));
    }
}
