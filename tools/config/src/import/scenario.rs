//! Puts an ACRN scenario and its launch files together into one scenario of ours.

use bulkhead_scenario::{COM_PORTS, Console, FILE_VERSION, Flag, Hypervisor, Scenario, VmKind};

use super::{
    Draft, cache,
    draft::not_imported,
    launch, links, vm,
    xml::{Element, number},
};
use crate::{board::Board, rules::files::TO_FILL_IN};

pub struct Converted {
    pub scenario: Scenario,
    /// What the user should know about the whole, and about each VM.
    pub notes: Vec<String>,
    pub vm_notes: Vec<Vec<String>>,
}

pub fn convert(root: &Element, launches: &[&Element], board: Option<&Board>) -> Converted {
    let no_settings = Element::default();
    let hv = root.all("hv").first().copied().unwrap_or(&no_settings);
    let mut drafts = Vec::new();
    for xml in root.all("vm") {
        drafts.push(vm::convert(xml, &drafts));
    }
    if root.get("vm/vm_type", |word| (word == "SOS_VM").then_some(())).is_some() {
        vm::assign_uuids(&mut drafts);
    }
    if drafts.is_empty() {
        let service = drafts.push_mut(Draft::new(0, VmKind::Service, None, &[]));
        service.vm.kernel = Some(format!("{TO_FILL_IN}kernel"));
        service.sources.push(&no_settings);
        service.note("added, since launch files came without their scenario");
    }
    for xml in launches.iter().flat_map(|file| file.all("uos|user_vm")) {
        launch::apply(xml, &mut drafts);
    }
    drafts.iter_mut().for_each(settle_flags);
    settle_cpus(&mut drafts, board);
    drafts.iter_mut().for_each(links::console);
    cache::convert(hv, board, &mut drafts);
    let mut scenario = Scenario {
        version: FILE_VERSION,
        hypervisor: hypervisor(hv, board),
        shared_memory: links::shared_memory(hv, &drafts),
        serial_links: [links::old_serial_links(&mut drafts), links::serial_links(hv, &drafts)]
            .concat(),
        vms: drafts.iter().map(|draft| draft.vm.clone()).collect(),
        ..Scenario::default()
    };
    if let Some(board) = board {
        board.keep_service_slots_free(&mut scenario);
    }
    let is_own = |(path, _): &(String, &str)| {
        !["vm/", "uos/", "user_vm/", "hv/"].iter().any(|start| path.starts_with(start))
    };
    let strays = launches.iter().chain([&root]).flat_map(|file| file.unused()).filter(is_own);
    let vm_notes = |draft: Draft| {
        let unused = draft.sources.iter().flat_map(|xml| xml.unused());
        draft.notes.iter().cloned().chain(not_imported(unused)).collect()
    };
    Converted {
        notes: not_imported(hv.unused().into_iter().chain(strays)).collect(),
        vm_notes: drafts.into_iter().map(vm_notes).collect(),
        scenario,
    }
}

fn hypervisor(hv: &Element, board: Option<&Board>) -> Hypervisor {
    let console = hv.get("DEBUG_OPTIONS/SERIAL_CONSOLE", |device| {
        let name = device.strip_prefix("/dev/")?;
        match board.and_then(|board| board.serial.iter().find(|serial| serial.name == name)) {
            Some(serial) => serial
                .port
                .map(Console::Port)
                .or(serial.pci.map(Console::Pci))
                .or(serial.mmio.map(Console::Mmio)),
            None if board.is_some() => None,
            None => COM_PORTS
                .get(number::<usize>(name.strip_prefix("ttyS")?)?)
                .map(|(port, _)| Console::Port(*port)),
        }
    });
    let console = console
        .or(hv.choice("DEBUG_OPTIONS/SERIAL_CONSOLE", &[("None", Console::None)]))
        .unwrap_or_default();
    // Only ACRN's debug builds have a shell.
    let is_release = hv.is_on("DEBUG_OPTIONS/RELEASE")
        || hv.choice("BUILD_TYPE", &[("release", true), ("debug", false)]) == Some(true);
    Hypervisor { console, shell: !is_release && console != Console::None, ..Hypervisor::default() }
}

fn settle_flags(draft: &mut Draft) {
    if draft.vm.kind == VmKind::Service && draft.vm.has(Flag::LapicPassthrough) {
        draft.vm.flags.retain(|&flag| flag != Flag::LapicPassthrough);
        draft.note("not imported: local APIC passthrough, which the Service VM cannot have");
    }
    if draft.vm.has(Flag::LapicPassthrough) && !draft.vm.has(Flag::RealTime) {
        draft.vm.flags.push(Flag::RealTime);
        draft.note("it is now real-time, which local APIC passthrough needs");
    }
    draft.vm.flags.sort();
    draft.vm.flags.dedup();
    draft.vm.severity = Some(draft.vm.severity());
}

/// ACRN shares any CPU that two VMs list, and its Service VM gives up those of real-time VMs.
fn settle_cpus(drafts: &mut [Draft], board: Option<&Board>) {
    let all = Scenario {
        vms: drafts.iter().map(|draft| draft.vm.clone()).collect(),
        ..Scenario::default()
    };
    let is_weighted = all.vms.iter().any(|vm| vm.weight.is_some());
    for draft in drafts {
        let vm = &mut draft.vm;
        vm.weight = vm.weight.or(is_weighted.then_some(1));
        let is_shared = vm.cpus.iter().any(|&cpu| all.vms_on(cpu).count() > 1);
        if vm.kind == VmKind::PreLaunched && is_shared && !vm.is_critical() {
            vm.share_cpus.get_or_insert(true);
        }
        if vm.kind != VmKind::Service {
            continue;
        }
        if vm.cpus.is_empty()
            && let Some(board) = board
        {
            let is_calm = |&cpu: &usize| {
                board
                    .siblings(cpu)
                    .flat_map(|sibling| all.vms_on(sibling))
                    .all(|other| !other.has(Flag::RealTime))
            };
            vm.cpus = all.spare_cpus(vm, board.cpus.len()).into_iter().filter(is_calm).collect();
        }
        let is_lent = |&mut cpu: &mut usize| {
            all.vms_on(cpu).any(|other| !other.starts_at_boot() && !other.shares_cpus())
        };
        let lent: Vec<_> = vm.cpus.extract_if(.., is_lent).collect();
        if !lent.is_empty() {
            draft.note(format!(
                "it no longer lists CPUs {lent:?}, which a post-launched VM has to itself"
            ));
        }
    }
}
