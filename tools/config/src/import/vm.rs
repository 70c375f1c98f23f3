//! One `vm` element of an ACRN scenario, of any generation.

use bulkhead_scenario::{
    Epc, Flag, InterruptPassthrough, MmioPassthrough, Severity, Size, Vm, VmKind,
};

use super::{
    Draft, launch,
    xml::{Element, look_up, number, one_line},
};
use crate::rules::files::TO_FILL_IN;

const LOAD_ORDERS: [(&str, VmKind); 4] = [
    ("PRE_LAUNCHED_VM", VmKind::PreLaunched),
    ("SOS_VM", VmKind::Service),
    ("SERVICE_VM", VmKind::Service),
    ("POST_LAUNCHED_VM", VmKind::PostLaunched),
];
/// In v2, one word gives both the kind and the severity.
const TYPES: [(&str, (VmKind, Severity)); 8] = [
    ("SAFETY_VM", (VmKind::PreLaunched, Severity::Safety)),
    ("PRE_RT_VM", (VmKind::PreLaunched, Severity::RealTime)),
    ("PRE_STD_VM", (VmKind::PreLaunched, Severity::Standard)),
    ("SOS_VM", (VmKind::Service, Severity::Service)),
    ("SERVICE_VM", (VmKind::Service, Severity::Service)),
    ("POST_RT_VM", (VmKind::PostLaunched, Severity::RealTime)),
    ("POST_STD_VM", (VmKind::PostLaunched, Severity::Standard)),
    ("KATA_VM", (VmKind::PostLaunched, Severity::Standard)),
];
const SEVERITIES: [(&str, Severity); 6] = [
    ("SEVERITY_SAFETY_VM", Severity::Safety),
    ("SEVERITY_RTVM", Severity::RealTime),
    ("RTVM", Severity::RealTime),
    ("SEVERITY_SOS", Severity::Service),
    ("SEVERITY_STANDARD_VM", Severity::Standard),
    ("STANDARD_VM", Severity::Standard),
];
/// Each flag with its macro before v3 and its element since.
const FLAGS: [(Flag, &str, &str); 5] = [
    (Flag::RealTime, "GUEST_FLAG_RT", "cpu_affinity/pcpu/real_time_vcpu"),
    (Flag::LapicPassthrough, "GUEST_FLAG_LAPIC_PASSTHROUGH", "lapic_passthrough"),
    (Flag::IoCompletionPolling, "GUEST_FLAG_IO_COMPLETION_POLLING", "io_completion_polling"),
    (Flag::HideMtrr, "GUEST_FLAG_HIDE_MTRR", "hide_mtrr_support"),
    (Flag::SecureWorld, "GUEST_FLAG_SECURE_WORLD_ENABLED", "secure_world_support"),
];
/// The identities that v2 gives to its post-launched VMs, in order within each type.
const UUIDS: [(&str, &str); 7] = [
    ("POST_STD_VM", "d2795438-25d6-11e8-864e-cb7a18b34643"),
    ("POST_STD_VM", "615db82a-e189-4b4f-8dbb-d321343e4ab3"),
    ("POST_STD_VM", "38158821-5208-4005-b72a-8a609e4190d0"),
    ("POST_STD_VM", "a6750180-f87a-48d2-91d9-4e7f62b6519e"),
    ("POST_STD_VM", "d1816e4a-a9bb-4cb4-a066-3f1a8a5ce73f"),
    ("POST_RT_VM", "495ae2e5-2603-4d64-af76-d4bc5a8ec0e5"),
    ("KATA_VM", "a7ada506-1ab0-4b6b-a0da-e513ca9b8c2f"),
];
const TPM: MmioPassthrough =
    MmioPassthrough { address: 0xfed4_0000, size: Size(0x5000), guest_address: None };

pub fn convert<'a>(xml: &'a Element, earlier: &[Draft]) -> Draft<'a> {
    let typed = xml.choice("vm_type", &TYPES);
    let kind =
        xml.choice("load_order", &LOAD_ORDERS).or(typed.map(|(kind, _)| kind)).unwrap_or_default();
    let severity =
        xml.choice("severity|vm_type", &SEVERITIES).or(typed.map(|(_, severity)| severity));
    let mut draft = Draft::new(xml.id().unwrap_or(earlier.len()), kind, xml.text("name"), earlier);
    draft.sources.push(xml);
    let vm = &mut draft.vm;
    vm.severity = severity.filter(|&severity| severity == Severity::Safety);
    vm.uuid = xml.get("uuid", |text| text.parse().ok());
    vm.cpus = xml.each("cpu_affinity|vcpu_affinity/pcpu_id", number);
    vm.cpus.extend(xml.each("cpu_affinity/pcpu/pcpu_id", number::<usize>));
    vm.share_cpus = xml.is_on("own_pcpu").then_some(false);
    vm.weight = xml.number("bvt_weight");
    vm.priority = xml.choice("priority", &[("PRIO_LOW", 0), ("PRIO_HIGH", 1)]).unwrap_or(0);
    flags(xml, severity == Some(Severity::RealTime), vm);
    memory(xml, &mut draft);
    epc(xml, &mut draft);
    boot(xml, &mut draft);
    passthrough(xml, &mut draft);
    launch::virtio(xml, &mut draft);
    draft
}

/// Lets a v2 device model, which asks for a VM by its UUID, find each one.
pub fn assign_uuids(drafts: &mut [Draft]) {
    let mut unused = UUIDS.to_vec();
    for draft in drafts {
        let kind = draft.sources[0]
            .get("vm_type", |word| unused.iter().position(|(kind, _)| *kind == word));
        draft.vm.uuid =
            draft.vm.uuid.or(kind.and_then(|index| unused.remove(index).1.parse().ok()));
    }
}

fn flags(xml: &Element, is_real_time: bool, vm: &mut Vm) {
    for (flag, word, path) in FLAGS {
        let listed =
            xml.get("guest_flags/guest_flag", |text| (text == word).then_some(())).is_some();
        let switches = xml.each(path, |text| look_up(&[("y", ())], text));
        // `real_time_vcpu` only guides ACRN's cache allocation, and a standard VM may have it.
        let is_set = if flag == Flag::RealTime { is_real_time } else { !switches.is_empty() };
        vm.flags.extend((listed || is_set).then_some(flag));
    }
}

fn memory(xml: &Element, draft: &mut Draft) {
    if draft.vm.kind == VmKind::Service {
        // A macro that stands for all of the board's RAM.
        xml.get("memory/size", |text| text.starts_with("CONFIG_").then_some(()));
        if let Some(size @ 1..) = xml.number("memory/size") {
            draft.note(format!(
                "its memory/size was {size:#x}; it now gets all RAM that is left, to lend from"
            ));
        }
        return;
    }
    let is_v3 = xml.has("load_order") && !xml.has("severity|uuid|guest_flags");
    let size = |element: &Element, path| {
        element.number(path).map(|count| if is_v3 { Size::mib(count).0 } else { count })
    };
    let mut regions = vec![
        (xml.number::<u64>("memory/start_hpa"), size(xml, "memory/size")),
        (xml.number("memory/start_hpa2"), size(xml, "memory/size_hpa2")),
    ];
    let listed: Vec<_> = xml
        .all("memory/hpa_region")
        .into_iter()
        .map(|region| (region.number("start_hpa"), size(region, "size_hpa")))
        .collect();
    if listed.iter().any(|(_, size)| size.is_some()) {
        regions = listed;
    }
    let regions: Vec<_> = regions
        .into_iter()
        .filter_map(|(start, size)| Some((start, size.filter(|&size| size > 0)?)))
        .collect();
    let total = regions.iter().map(|(_, size)| *size).reduce(u64::saturating_add);
    draft.vm.memory = total.map(Size);
    if regions
        .windows(2)
        .all(|pair| pair[0].0.map(|start| start.saturating_add(pair[0].1)) == pair[1].0)
    {
        draft.vm.host_address = regions
            .first()
            .and_then(|(start, _)| *start)
            .filter(|&start| start != 0 && draft.vm.starts_at_boot());
    } else {
        let parts: Vec<_> = regions
            .iter()
            .map(|(start, size)| format!("{} at {:#x}", Size(*size), start.unwrap_or(0)))
            .collect();
        draft.note(format!(
            "its memory was {}; the hypervisor now places their sum",
            parts.join(" and ")
        ));
    }
}

fn epc(xml: &Element, draft: &mut Draft) {
    /// Bulkhead's guests have their PCI windows and their chipset here, and RAM below.
    const FOUR_GIB: u64 = 1 << 32;
    if draft.vm.kind == VmKind::Service {
        return;
    }
    let Some(size @ 1..) = xml.number("epc_section/size") else { return };
    let base = xml.number::<u64>("epc_section/base").filter(|&base| base != 0);
    let address = base.filter(|&base| base >= FOUR_GIB);
    if let (Some(base), None) = (base, address) {
        draft.note(format!(
            "its SGX EPC was at {base:#x}, and is now at {:#x}",
            Epc::DEFAULT_ADDRESS
        ));
    }
    draft.vm.epc = Some(Epc { size: Size(size), address });
}

fn boot(xml: &Element, draft: &mut Draft) {
    let vm = &mut draft.vm;
    if !vm.starts_at_boot() {
        return;
    }
    xml.text("os_config/name");
    let to_fill_in = |tag: &str| format!("{TO_FILL_IN}{}", one_line(tag));
    vm.kernel = Some(to_fill_in(xml.text("os_config/kern_mod").unwrap_or("kernel")));
    vm.initrd = xml.text("os_config/ramdisk_mod").map(to_fill_in);
    let raw = [
        ("KERNEL_ZEPHYR", true),
        ("KERNEL_RAWIMAGE", true),
        ("KERNEL_BZIMAGE", false),
        ("KERNEL_ELF", false),
    ];
    if xml.choice("os_config/kern_type", &raw) == Some(true) {
        vm.load_address = xml.number("os_config/kern_load_addr");
        vm.entry_address = xml.number("os_config/kern_entry_addr");
    }
    let root = xml.text("board_private|os_config/rootfs").map(|device| format!("root={device}"));
    // Whichever port that was on the board, the guest's console is its COM1.
    let console = xml.text("board_private|os_config/console").map(|_| "console=ttyS0".into());
    let arguments = xml
        .each("os_config|board_private/bootargs", Some)
        .into_iter()
        .filter(|text| !text.ends_with("_BOOTARGS"));
    vm.cmdline = one_line(
        &root
            .into_iter()
            .chain(console)
            .chain(arguments.map(String::from))
            .collect::<Vec<_>>()
            .join(" "),
    );
}

fn passthrough(xml: &Element, draft: &mut Draft) {
    launch::pci_devices(xml, "pci_devs/pci_dev", draft);
    // C identifiers, for tables that ACRN generates.
    xml.each("pci_dev_num|pci_devs", |text| {
        text.chars().all(|c| c == '_' || c.is_ascii_alphanumeric()).then_some(())
    });
    if xml.is_on("mmio_resources/TPM2") {
        draft.vm.passthrough.mmio.push(TPM);
        draft.note("it gets the TPM's registers, but no ACPI table that describes them");
    }
    let pairs = |text: &str| {
        let numbers = text
            .split(['(', ')', ','])
            .filter(|part| !part.trim().is_empty())
            .map(number::<u32>)
            .collect::<Option<Vec<_>>>()?;
        let line = |&[irq, guest]: &[u32; 2]| InterruptPassthrough {
            irq,
            guest_irq: Some(guest),
            ..Default::default()
        };
        (numbers.len() % 2 == 0).then(|| numbers.as_chunks().0.iter().map(line).collect::<Vec<_>>())
    };
    draft.vm.passthrough.interrupts = xml.each("pt_intx", pairs).concat();
    if !draft.vm.passthrough.interrupts.is_empty() {
        draft.note("ACRN's file does not say how its interrupt lines trigger: set `level` and `active_low`");
    }
}
