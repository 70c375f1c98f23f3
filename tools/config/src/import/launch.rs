//! Launch settings: a file of their own up to v2.7, and part of the scenario's `vm` since.

use bulkhead_scenario::{ConsoleBackend, Flag, PciPassthrough, Size, Virtio, VirtioKind, VmKind};

use super::{
    Draft,
    xml::{Element, look_up, number},
};

const BACKENDS: [(&str, ConsoleBackend); 5] = [
    ("stdio", ConsoleBackend::Stdio),
    ("pty", ConsoleBackend::Pty),
    ("file", ConsoleBackend::File),
    ("socket", ConsoleBackend::Socket),
    ("sock server", ConsoleBackend::Socket),
];
/// What ACRN's launch scripts ask for, by `rtos_type`.
const REAL_TIME: [(&str, &[Flag]); 2] = [
    ("Soft RT", &[Flag::RealTime, Flag::IoCompletionPolling]),
    ("Hard RT", &[Flag::RealTime, Flag::LapicPassthrough, Flag::IoCompletionPolling]),
];
const SECURE_SYSTEMS: [(&str, &[Flag]); 2] =
    [("ANDROID", &[Flag::SecureWorld]), ("ALIOS", &[Flag::SecureWorld])];

/// Applies one `uos` or `user_vm` to its VM, which is added if the scenario lacks it.
pub fn apply<'a>(xml: &'a Element, drafts: &mut Vec<Draft<'a>>) {
    let service =
        drafts.iter().find(|draft| draft.vm.kind == VmKind::Service).map_or(0, |draft| draft.id);
    let (id, name) = (service.saturating_add(xml.id().unwrap_or(1)), xml.text("vm_name"));
    let find = |matches: &dyn Fn(&Draft) -> bool| {
        drafts.iter().position(|draft| !draft.vm.starts_at_boot() && matches(draft))
    };
    let index = find(&|draft| name == Some(&draft.acrn_name))
        .or_else(|| find(&|draft| draft.id == id))
        .unwrap_or_else(|| {
            let mut draft = Draft::new(id, VmKind::PostLaunched, name, drafts);
            draft.note("only a launch file has this VM");
            drafts.push(draft);
            drafts.len() - 1
        });
    let draft = &mut drafts[index];
    let is_repeat = draft.sources.iter().any(|source| source.name == xml.name);
    draft.sources.push(xml);
    if is_repeat {
        return draft.note("several launch files have this VM: the first by name applies, and the others are listed here");
    }
    draft.vm.memory = xml.number("mem_size").map(Size::mib).or(draft.vm.memory);
    let cpus = xml.each("cpu_affinity/pcpu_id", number);
    if !cpus.is_empty() {
        draft.vm.cpus = cpus;
    }
    for flags in
        [xml.choice("rtos_type", &REAL_TIME), xml.choice("uos_type|user_vm_type", &SECURE_SYSTEMS)]
    {
        draft.vm.flags.extend(flags.unwrap_or_default());
    }
    pci_devices(xml, "passthrough_devices|sriov/*", draft);
    virtio(xml, draft);
}

pub fn pci_devices(xml: &Element, path: &str, draft: &mut Draft) {
    let addresses = xml.each(path, |text| text.split_whitespace().next()?.parse().ok());
    draft.vm.passthrough.pci.extend(
        addresses.into_iter().map(|address| PciPassthrough { address, ..Default::default() }),
    );
}

pub fn virtio(xml: &Element, draft: &mut Draft) {
    if draft.vm.starts_at_boot() {
        return;
    }
    // The device model always gives a VM its COM1.
    xml.is_on("vuart0");
    for text in xml.each("virtio_devices/block", Some) {
        let disk = disk(text, draft);
        draft.vm.virtio.push(disk);
    }
    for element in xml.all("virtio_devices/network") {
        element.choice("virtio_framework", &[("User space based (VBSU)", ())]);
        draft
            .vm
            .virtio
            .extend(element.convert(network).or_else(|| element.get("interface_name", network)));
    }
    for element in xml.all("virtio_devices/console") {
        draft.vm.virtio.extend(element.convert(old_console).or_else(|| console(element)));
    }
}

/// `[PARTITION:]IMAGE[,OPTION]...`
fn disk(text: &str, draft: &mut Draft) -> Virtio {
    let mut parts = text.split(',').map(str::trim);
    let mut path = parts.next().unwrap_or_default();
    if let Some((partition, image)) = path
        .split_once(':')
        .filter(|_| path.starts_with("/dev/") && !path.starts_with("/dev/disk/"))
    {
        draft.note(format!(
            "the disk image {image} lies on {partition}: mount that, and complete the path"
        ));
        path = image;
    }
    let (read_only, others): (Vec<_>, Vec<_>) = parts.partition(|option| *option == "ro");
    if !others.is_empty() {
        draft.note(format!("no equivalent for the options of {path}: {}", others.join(",")));
    }
    Virtio {
        kind: VirtioKind::Block,
        path: Some(path.into()),
        read_only: !read_only.is_empty(),
        ..Virtio::default()
    }
}

/// `TAP[,mac=ADDRESS]`
fn network(text: &str) -> Option<Virtio> {
    let (tap, mac) =
        text.split_once(",mac=").map_or((text, None), |(tap, mac)| (tap, Some(mac.into())));
    Some(Virtio { kind: VirtioKind::Net, tap: Some(tap.into()), mac, ..Virtio::default() })
}

/// `[@]BACKEND:PORT[=PATH]`
fn old_console(text: &str) -> Option<Virtio> {
    let (backend, port) = text
        .trim_start_matches('@')
        .split_once(':')
        .filter(|_| !text.contains(',') && !text.ends_with(":client"))?;
    let path = port.split_once('=').map(|(_, path)| path.trim_end_matches(":server").into());
    Some(Virtio {
        kind: VirtioKind::Console,
        backend: Some(look_up(&BACKENDS, backend)?),
        path,
        ..Virtio::default()
    })
}

fn console(xml: &Element) -> Option<Virtio> {
    let backend = xml.choice("backend_type", &BACKENDS)?;
    xml.choice("use_type", &[("Virtio console", ())]);
    let path = match backend {
        ConsoleBackend::File => xml.text("output_file_path"),
        ConsoleBackend::Socket => xml.text("sock_file_path"),
        ConsoleBackend::Stdio | ConsoleBackend::Pty => None,
    };
    Some(Virtio {
        kind: VirtioKind::Console,
        backend: Some(backend),
        path: path.map(String::from),
        ..Virtio::default()
    })
}
