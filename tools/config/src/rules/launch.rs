//! Rules for the VMs that depend on the Service VM: what would keep `bulkhead-dm` from launching
//! one, or from serving it well.

use bulkhead_abi::MAX_VCPUS;
use bulkhead_scenario::{
    Bdf, ConsoleBackend, Report, Scenario, Virtio, VirtioKind, Vm, VmKind, placed,
};

/// Linux's limit for the name of a network interface.
const LONGEST_TAP: usize = 15;
const SECTOR: u64 = 512;
/// The bit of a MAC address's first byte that makes it a group's.
const MULTICAST: u8 = 1 << 0;

pub fn check(scenario: &Scenario, report: &mut Report) {
    let mut earlier = Vec::new();
    for (at, vm) in placed("vm", &scenario.vms) {
        service(scenario, &at, vm, report);
        hidden_functions(scenario, &at, vm, report);
        for (at, device) in placed(format!("{at}.virtio"), &vm.virtio) {
            settings(&at, device, report);
            rivals(&at, vm, device, &earlier, report);
            earlier.push((vm, device));
        }
    }
}

/// What the Service VM cannot do for `vm`.
fn service(scenario: &Scenario, at: &str, vm: &Vm, report: &mut Report) {
    let name = &vm.name;
    if !vm.starts_at_boot() && vm.cpus.len() > MAX_VCPUS {
        let cause = format!("{name:?} can run on only {MAX_VCPUS} of its CPUs at a time");
        report
            .warning(format!("{at}.cpus"), cause)
            .help("list fewer, or choose some with `bulkhead-dm --cpu_affinity`");
    }
    let is_starved = |service: &Vm| {
        service.priority < vm.priority && service.cpus.iter().any(|cpu| vm.cpus.contains(cpu))
    };
    if scenario.service_vm().is_some_and(is_starved) {
        let cause = format!("{name:?} can keep the Service VM off their shared CPU");
        report
            .warning(format!("{at}.priority"), cause)
            .help("use `weight` instead, or give the Service VM the same priority");
    }
    if !vm.starts_at_boot() && vm.is_critical() && !vm.virtio.is_empty() {
        let cause = format!("the virtio devices of {name:?} raise no interrupts");
        report
            .warning(format!("{at}.virtio"), cause)
            .because("the Service VM may not interrupt a VM of higher severity")
            .help("use drivers that poll, a device of the board, or a link");
    }
}

/// A guest looks for the other functions of a PCI device only if it finds the first.
fn hidden_functions(scenario: &Scenario, at: &str, vm: &Vm, report: &mut Report) {
    let functions = scenario.pci_functions(vm);
    for (slot, function) in functions.iter().filter(|_| vm.kind == VmKind::PostLaunched) {
        let first = Bdf::new(slot.bus(), slot.device(), 0);
        if functions.iter().all(|(other, _)| *other != first) {
            let cause = format!("{:?} finds {slot} only if {first} holds a device too", vm.name);
            report
                .error(format!("{}.slot", function.place(at)), cause)
                .help(format!("use \"{first}\", or remove `slot`"));
        }
    }
}

fn settings(at: &str, device: &Virtio, report: &mut Report) {
    if let Some(mac) = &device.mac {
        let place = format!("{at}.mac");
        match parse_mac(mac) {
            None => report
                .error(place, format!("{mac:?} is not a MAC address"))
                .help("write six bytes in hex, such as \"52:54:00:12:34:56\""),
            Some([first, ..]) if first & MULTICAST != 0 => report
                .error(place, format!("{mac:?} is a multicast address"))
                .help("make its first byte even"),
            Some(_) => {}
        }
    }
    let is_name = |tap: &str| {
        (1..=LONGEST_TAP).contains(&tap.len())
            && !tap.contains(|c: char| c.is_whitespace() || "/:\0".contains(c))
    };
    if let Some(tap) = device.tap.as_ref().filter(|tap| !is_name(tap)) {
        report
            .error(format!("{at}.tap"), format!("{tap:?} cannot name a network interface"))
            .help(format!("use 1 to {LONGEST_TAP} characters, without spaces, `/` or `:`"));
    }
    if let Some(size) = device.size.filter(|size| size.0 == 0 || !size.0.is_multiple_of(SECTOR)) {
        report
            .error(format!("{at}.size"), format!("a disk of {} bytes is not whole sectors", size.0))
            .help("write the size with its unit, such as \"64M\"");
    }
}

fn parse_mac(text: &str) -> Option<[u8; 6]> {
    let byte = |digits: &str| u8::from_str_radix(digits, 16).ok().filter(|_| digits.len() == 2);
    text.split(':').map(byte).collect::<Option<Vec<_>>>()?.try_into().ok()
}

/// Reports an earlier device that needs the same thing of the Service VM for itself.
fn rivals(at: &str, vm: &Vm, device: &Virtio, earlier: &[(&Vm, &Virtio)], report: &mut Report) {
    let rival = |&(owner, other): &(&Vm, &Virtio)| {
        let is_own = owner.name == vm.name;
        let has_same_path = device.path.is_some() && device.path == other.path;
        let (key, what) = match (device.kind, device.backend) {
            _ if (other.kind, other.backend) != (device.kind, device.backend) => return None,
            (VirtioKind::Net, _) if device.tap.is_some() && device.tap == other.tap => {
                ("tap", "this tap")
            }
            (VirtioKind::Block, _) if has_same_path && !(device.read_only && other.read_only) => {
                ("path", "this disk")
            }
            (_, Some(ConsoleBackend::Socket)) if has_same_path => ("path", "this socket"),
            (_, Some(ConsoleBackend::Stdio)) if is_own => ("backend", "stdio"),
            _ => return None,
        };
        Some((owner.name.clone(), key, what))
    };
    let Some((owner, key, what)) = earlier.iter().rev().find_map(rival) else {
        return;
    };
    let (place, help) = (format!("{at}.{key}"), format!("give each device its own `{key}`"));
    if owner == vm.name {
        report.error(place, format!("two devices of {owner:?} need {what}")).help(help);
    } else {
        report
            .warning(place, format!("{:?} cannot run at the same time as {owner:?}", vm.name))
            .because(format!("both need {what}"))
            .help(help);
    }
}
