//! The hypervisor's validator, and the rules that only the workstation can apply.

mod cores;
mod emulator;
mod epc;
pub mod files;
pub mod fit;
mod launch;
mod pci;

use bulkhead_scenario::{Machine, PciLine, Power, Report, Scenario, validate};

use crate::board::{Board, PciDevice};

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
        launch::check(&as_booted, &mut report);
        cores::check(&as_booted, board, &mut report);
        epc::check(&as_booted, board, &mut report);
        pci::check(&as_booted, board, &mut report);
    }
    report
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
    if scenario.hypervisor.pci_lines.is_empty() {
        scenario.hypervisor.pci_lines = unlisted_lines(scenario, board);
    }
}

/// The lines of the functions for which no entry gives one.
fn unlisted_lines(scenario: &Scenario, board: &Board) -> Vec<PciLine> {
    let is_listed = |address| {
        let mut entries = scenario.vms.iter().flat_map(|vm| &vm.passthrough.pci);
        entries.any(|entry| entry.address == address && entry.irq.is_some())
    };
    let line = |&PciDevice { address, vendor, device, irq, .. }| {
        Some(PciLine { address, vendor, device, irq: irq? })
    };
    let wanted = board.pci.iter().filter(|it| !board.is_chipset(it) && !is_listed(it.address));
    wanted.filter_map(line).collect()
}
