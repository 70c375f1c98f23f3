//! The hypervisor's validator, and the rules that only the workstation can apply.

mod cores;
mod emulator;
pub mod files;
mod fit;
mod pci;

use bulkhead_scenario::{Machine, Power, Report, Scenario, placed, validate};

use crate::board::Board;

/// Completes `scenario` from `board`, and applies every rule that needs no other file.
pub fn check(scenario: &mut Scenario, board: Option<&Board>) -> Report {
    let unknown = Board::default();
    let board = board.unwrap_or(&unknown);
    complete(scenario, board);
    let cpus = Some(board.cpus.len()).filter(|&count| count > 0);
    let mut report = Report {
        problems: validate(
            scenario,
            &Machine {
                cpus,
                ram: &board.ram_ranges(),
            },
        ),
    };
    if scenario.excess().is_none() {
        emulator::check(scenario, &mut report);
        device_model(scenario, &mut report);
        let mut as_booted = scenario.clone();
        as_booted.assign_spare_cpus(board.cpus.len());
        cores::check(&as_booted, board, &mut report);
        pci::check(&as_booted, board, &mut report);
    }
    report
}

fn device_model(scenario: &Scenario, report: &mut Report) {
    let is_byte = |text: &str| text.len() == 2 && u8::from_str_radix(text, 16).is_ok();
    let is_mac = |text: &str| text.split(':').count() == 6 && text.split(':').all(is_byte);
    for (at, vm) in placed("vm", &scenario.vms) {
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
    for device in scenario
        .vms
        .iter_mut()
        .flat_map(|vm| &mut vm.passthrough.pci)
    {
        let needs_line = board
            .pci_device(device.address)
            .filter(|real| !real.msi && !real.msix);
        device.irq = device.irq.or(needs_line.and_then(|real| real.irq));
    }
}
