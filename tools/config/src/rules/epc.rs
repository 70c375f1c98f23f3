//! Rules that need the board's enclave page cache (EPC).

use bulkhead_scenario::{IoRange, Report, Scenario, Size, placed};

use crate::board::Board;

pub fn check(scenario: &Scenario, board: &Board, report: &mut Report) {
    shares(scenario, board, report);
    let sections = || board.epc.iter().map(|section| IoRange::mmio(section.start, section.size.0));
    for (at, vm) in placed("vm", &scenario.vms) {
        for (at, range) in placed(format!("{at}.passthrough.mmio"), &vm.passthrough.mmio) {
            let window = IoRange::mmio(range.address, range.size.0);
            if let Some(section) = sections().find(|section| section.overlaps(window)) {
                let cause = format!("a range passed to {:?} lies in the board's EPC", vm.name);
                report
                    .error(format!("{at}.address"), cause)
                    .because(format!("{window} overlap {section}"))
                    .help("remove it, and give the VM an `epc` if it is to run enclaves");
            }
        }
    }
}

/// Every VM keeps its share for the whole run, so all of them must fit at once.
fn shares(scenario: &Scenario, board: &Board, report: &mut Report) {
    let users = || placed("vm", &scenario.vms).filter(|(_, vm)| vm.epc.is_some());
    let Some((at, vm)) = users().max_by_key(|(_, vm)| vm.epc_bytes()) else { return };
    let needed = Size(users().map(|(_, vm)| vm.epc_bytes()).fold(0, u64::saturating_add));
    let (place, available) = (format!("{at}.epc"), Size(board.epc_bytes()));
    if board.has("svm") {
        report
            .error(place, format!("{:?} needs SGX, which only Intel's processors have", vm.name))
            .help("remove its `epc`");
    } else if board.epc.is_empty() && !board.cpus.is_empty() {
        // The file may be older than the firmware's setting, or than this key.
        report
            .warning(place, format!("{:?} needs SGX, and the board file lists no EPC", vm.name))
            .because("without one, the scenario will not boot")
            .help("turn SGX on in the firmware, and run `bulkhead inspect` again");
    } else if !board.epc.is_empty() && needed > available {
        report
            .error(format!("{place}.size"), format!("the VMs need {needed} of EPC, and the board has {available}"))
            .help("give them less, or raise \"PRMRR Size\" in the firmware and run `bulkhead inspect` again");
    }
}
