//! The hypervisor's validator, and the rules that only the workstation can apply.

mod cores;
mod emulator;
pub mod files;
mod fit;
mod pci;

use bulkhead_abi::MAX_VCPUS;
use bulkhead_scenario::{Machine, Power, Report, Scenario, Vm, placed, validate};

use crate::board::Board;

/// Completes `scenario` from `board`, and applies every rule that needs no other file.
pub fn check(scenario: &mut Scenario, board: Option<&Board>) -> Report {
    let unknown = Board::default();
    let board = board.unwrap_or(&unknown);
    complete(scenario, board);
    let cpus = Some(board.cpus.len()).filter(|&count| count > 0);
    let mut report =
        Report { problems: validate(scenario, &Machine { cpus, ram: &board.ram_ranges() }) };
    if scenario.excess().is_none() {
        emulator::check(scenario, &mut report);
        let mut as_booted = scenario.clone();
        as_booted.assign_spare_cpus(board.cpus.len());
        launching(&as_booted, &mut report);
        cores::check(&as_booted, board, &mut report);
        pci::check(&as_booted, board, &mut report);
    }
    report
}

/// Rules for the Service VM and the VMs that depend on it.
fn launching(scenario: &Scenario, report: &mut Report) {
    let is_byte = |text: &str| text.len() == 2 && u8::from_str_radix(text, 16).is_ok();
    let is_mac = |text: &str| text.split(':').count() == 6 && text.split(':').all(is_byte);
    for (at, vm) in placed("vm", &scenario.vms) {
        if !vm.starts_at_boot() && vm.cpus.len() > MAX_VCPUS {
            report
                .warning(
                    format!("{at}.cpus"),
                    format!("{:?} can run on only {MAX_VCPUS} of its CPUs at a time", vm.name),
                )
                .help("list fewer, or choose some with `bulkhead-dm --cpu_affinity`");
        }
        let is_starved = |service: &Vm| {
            service.priority < vm.priority && service.cpus.iter().any(|cpu| vm.cpus.contains(cpu))
        };
        if scenario.service_vm().is_some_and(is_starved) {
            report
                .warning(
                    format!("{at}.priority"),
                    format!("{:?} can keep the Service VM off their shared CPU", vm.name),
                )
                .help("use `weight` instead, or give the Service VM the same priority");
        }
        for (at, device) in placed(format!("{at}.virtio"), &vm.virtio) {
            if let Some(mac) = device.mac.as_ref().filter(|mac| !is_mac(mac)) {
                report
                    .error(format!("{at}.mac"), format!("{mac:?} is not a MAC address"))
                    .help("write six bytes in hex, such as \"52:54:00:12:34:56\"");
            }
        }
        if !vm.starts_at_boot() && vm.is_critical() && !vm.virtio.is_empty() {
            report
                .warning(
                    format!("{at}.virtio"),
                    format!("the virtio devices of {:?} raise no interrupts", vm.name),
                )
                .because("the Service VM may not interrupt a VM of higher severity")
                .help("use drivers that poll, a device of the board, or a link");
        }
    }
}

/// Copies what the hypervisor cannot find out without running firmware's AML.
fn complete(scenario: &mut Scenario, board: &Board) {
    if scenario.hypervisor.power == Power::default() {
        scenario.hypervisor.power = board.power.clone();
    }
    for device in scenario.vms.iter_mut().flat_map(|vm| &mut vm.passthrough.pci) {
        let needs_line = board.pci_device(device.address).filter(|real| !real.msi && !real.msix);
        device.irq = device.irq.or(needs_line.and_then(|real| real.irq));
    }
}
