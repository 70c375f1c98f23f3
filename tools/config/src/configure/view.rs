//! All that the page shows of one version of the text.

use bulkhead_scenario::{MAX_VMS, Scenario};
use serde_json::{Value, json};

use super::Workspace;
use crate::{board::Board, load::Analysis, templates::Template};

pub fn view(workspace: &Workspace, text: &str) -> Value {
    let Analysis { tree, scenario, board, diagnostics } =
        Analysis::of(workspace.name.as_ref(), text, None, &workspace.folder);
    let unknown = Board::default();
    let template = |template: Template| {
        let (title, summary) = template.title_and_summary();
        let fitted = template.fit(board.as_ref().unwrap_or(&unknown));
        json!({ "id": template, "title": title, "summary": summary, "lacks": fitted.as_ref().err(), "vms": fitted.ok().map(|scenario| vms(scenario, None)) })
    };
    json!({
        "text": text,
        "tree": scenario.as_ref().map(|_| tree),
        "vms": vms(scenario.unwrap_or_default(), board.as_ref()),
        "templates": Template::ALL.map(template),
        "board": board,
        "problems": diagnostics,
        "files": workspace.files(),
    })
}

/// The VMs as they will run, with what the file leaves unsaid filled in.
fn vms(mut scenario: Scenario, board: Option<&Board>) -> Vec<Value> {
    scenario.vms.truncate(MAX_VMS);
    let count = board.map(|board| board.cpus.len()).filter(|&count| count > 0);
    scenario.assign_spare_cpus(count.unwrap_or(scenario.cpus_needed()));
    let describe = |vm: &bulkhead_scenario::Vm| {
        json!({
            "name": vm.name,
            "kind": vm.kind,
            "severity": vm.severity(),
            "cpus": vm.cpus,
            "sharesCpus": vm.shares_cpus(),
            "isCritical": vm.is_critical(),
            "bytes": vm.memory_bytes(),
            "address": vm.host_address,
            "pci": vm.passthrough.pci.iter().map(|device| device.address).collect::<Vec<_>>(),
            "cache": vm.cache,
        })
    };
    scenario.vms.iter().map(describe).collect()
}
