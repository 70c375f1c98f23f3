//! PCI functions, and the IOMMUs that stand between them and memory.

use std::path::Path;

use bulkhead_config::board::{Bar, Iommu, IommuKind, PciDevice};
use bulkhead_devices::pci::registers::{
    BAR_COUNT, CAPABILITIES, HAS_CAPABILITIES, HEADER_SIZE, INTERRUPT_PIN, STATUS, capability,
};
use bulkhead_platform::acpi::{dmar::Dmar, ivrs::Ivrs};
use bulkhead_scenario::{Bdf, Size};

use super::lines::IoApics;
use super::probe::{NEEDS_ROOT, Probe, name, number, pci_address};

const DIRECTORY: &str = "sys/bus/pci/devices";
const DMAR: &str = "sys/firmware/acpi/tables/DMAR";
const IVRS: &str = "sys/firmware/acpi/tables/IVRS";
const NAME_LISTS: [&str; 2] = ["usr/share/misc/pci.ids", "usr/share/hwdata/pci.ids"];

/// By class and subclass; an entry with only a class stands for the rest of it.
const KINDS: &[(&[u8], &str)] = &[
    (&[0x01, 0x01], "IDE controller"),
    (&[0x01, 0x06], "SATA controller"),
    (&[0x01, 0x08], "NVMe controller"),
    (&[0x01], "Storage controller"),
    (&[0x02, 0x00], "Ethernet controller"),
    (&[0x02], "Network controller"),
    (&[0x03], "Display controller"),
    (&[0x04], "Multimedia controller"),
    (&[0x05], "Memory controller"),
    (&[0x06, 0x00], "Host bridge"),
    (&[0x06, 0x01], "ISA bridge"),
    (&[0x06], "Bridge"),
    (&[0x07, 0x00], "Serial port"),
    (&[0x07], "Communication controller"),
    (&[0x0c, 0x03], "USB controller"),
    (&[0x0c, 0x05], "SMBus controller"),
    (&[0x0c], "Serial bus controller"),
];

pub fn functions(probe: &mut Probe) -> Vec<PciDevice> {
    let paths = probe.list(DIRECTORY, "");
    if paths.is_empty() {
        probe.cannot_read("PCI devices", format!("/{DIRECTORY} lists none"));
    }
    let names = NAME_LISTS.iter().find_map(|path| probe.text(path));
    let ioapics = IoApics::of(probe);
    let (mut functions, mut unrouted) = (Vec::new(), Vec::new());
    for path in paths {
        let Some(address) = pci_address(&path) else {
            probe.cannot_read(name(&path), "Bulkhead uses only PCI segment 0");
            continue;
        };
        let config = probe.require("PCI capabilities", path.join("config"));
        let config = config.unwrap_or_default();
        if config.len() == usize::from(HEADER_SIZE) {
            probe.cannot_read("PCI capabilities", NEEDS_ROOT);
        }
        let group = probe.resolve(path.join("iommu_group"));
        let mut function = PciDevice {
            address,
            vendor: probe.number(path.join("vendor")).unwrap_or(0),
            device: probe.number(path.join("device")).unwrap_or(0),
            class: probe.number(path.join("class")).unwrap_or(0),
            msi: has_capability(&config, capability::MSI),
            msix: has_capability(&config, capability::MSIX),
            iommu_group: group.and_then(|group| number(name(&group))),
            bars: bars(&probe.text(path.join("resource")).unwrap_or_default()),
            ..PciDevice::default()
        };
        function.name = describe(&function, names.as_deref());
        if byte(&config, INTERRUPT_PIN) != 0 {
            function.irq = intx_irq(probe, &path).and_then(|irq| ioapics.gsi(probe, irq));
            unrouted.extend(function.irq.is_none().then(|| address.to_string()));
        }
        functions.push(function);
    }
    if !unrouted.is_empty() {
        let what = format!("the interrupt lines of {}", unrouted.join(", "));
        probe.cannot_read(what, "Linux shows one only for a device whose driver uses it");
    }
    functions.sort_by_key(|function| function.address.0);
    functions
}

/// Until a driver enables the device, `irq` is what the BIOS chose for the PICs. With MSI it is a
/// number of the kernel's own.
fn intx_irq(probe: &Probe, path: &Path) -> Option<u32> {
    let irq = probe.number(path.join("irq")).filter(|&irq| irq != 0)?;
    let enabled = probe.number::<u32>(path.join("enable"))? > 0;
    (enabled && !probe.exists(path.join(format!("msi_irqs/{irq}")))).then_some(irq)
}

/// Reads as zero beyond what the kernel showed.
fn byte(config: &[u8], offset: u16) -> u8 {
    config.get(usize::from(offset)).copied().unwrap_or(0)
}

fn has_capability(config: &[u8], id: u8) -> bool {
    let follow = |at| Some(u16::from(byte(config, at) & !3)).filter(|&next| next >= HEADER_SIZE);
    let has_list = u32::from(byte(config, STATUS)) & HAS_CAPABILITIES != 0;
    let first = follow(CAPABILITIES).filter(|_| has_list);
    // A broken device's list may loop.
    let mut list = std::iter::successors(first, |at| follow(at + 1)).take(config.len());
    list.any(|at| byte(config, at) == id)
}

/// Each line of `resource` has a first address, a last address and flags.
fn bars(resources: &str) -> Vec<Bar> {
    const IO: u64 = 0x100;
    let bar = |(index, line): (u8, &str)| {
        let mut numbers = line.split(' ').map(number::<u64>);
        let (address, last, flags) = (numbers.next()??, numbers.next()??, numbers.next()??);
        let size = last.checked_sub(address)?.checked_add(1)?;
        (last != 0).then_some(Bar { index, io: flags & IO != 0, address, size: Size(size) })
    };
    (0..BAR_COUNT as u8).zip(resources.lines()).filter_map(bar).collect()
}

fn describe(function: &PciDevice, names: Option<&str>) -> String {
    let [_, class @ ..] = function.class.to_be_bytes();
    let kind = KINDS.iter().find(|(codes, _)| class.starts_with(codes));
    let kind = kind.map_or("Device", |(_, kind)| kind);
    let vendor = format!("{:04x}  ", function.vendor);
    let device = format!("\t{:04x}  ", function.device);
    let product = names.and_then(|names| {
        let lines = names.lines().skip_while(|line| !line.starts_with(&vendor));
        let mut products = lines.skip(1).take_while(|line| line.starts_with(['\t', '#']));
        products.find_map(|line| line.strip_prefix(&device))
    });
    product.map_or(kind.into(), |product| format!("{kind}: {product}"))
}

/// These come from firmware's tables, so the kernel need not be using them.
pub fn iommus(probe: &mut Probe, functions: &[PciDevice]) -> Vec<Iommu> {
    if !probe.exists("sys/firmware/acpi/tables") {
        probe.cannot_read("IOMMUs", "the kernel shows no ACPI tables");
    }
    let mut units = Vec::new();
    if probe.exists(DMAR) {
        units.extend(intel_iommus(probe, functions).into_iter().flatten());
    } else if probe.exists(IVRS) {
        units.extend(amd_iommus(probe, functions).into_iter().flatten());
    } else {
        return units;
    }
    if functions.iter().all(|one| one.iommu_group.is_none()) {
        probe.cannot_read("IOMMU groups", "the kernel does not use the IOMMU");
    }
    units
}

fn amd_iommus(probe: &mut Probe, functions: &[PciDevice]) -> Option<Vec<Iommu>> {
    let parsed = Ivrs::parse(&probe.require("IOMMUs", IVRS)?);
    let name_defect = |defect| probe.cannot_read("IOMMUs", format!("the IVRS table: {defect}"));
    let ivrs = parsed.map_err(name_defect).ok()?;
    let units = ivrs.units.iter().enumerate().map(|(index, unit)| {
        let addresses = functions.iter().map(|function| function.address);
        Iommu {
            kind: IommuKind::AmdVi,
            address: unit.registers.start,
            covers_rest: false,
            devices: addresses.filter(|address| ivrs.unit_of(address.0) == Some(index)).collect(),
        }
    });
    Some(units.collect())
}

fn intel_iommus(probe: &mut Probe, functions: &[PciDevice]) -> Option<Vec<Iommu>> {
    let table = probe.require("IOMMUs", DMAR)?;
    let buses_behind = |bridge| {
        let bus = |which| probe.number(format!("{DIRECTORY}/0000:{}/{which}", Bdf(bridge)));
        Some(bus("secondary_bus_number")?..=bus("subordinate_bus_number")?)
    };
    let parsed = Dmar::parse(&table, &buses_behind);
    let name_defect = |defect| probe.cannot_read("IOMMUs", format!("the DMAR table: {defect}"));
    let dmar = parsed.map_err(name_defect).ok()?;
    let units = dmar.units.iter().enumerate().map(|(index, unit)| {
        let is_listed =
            |address: &Bdf| !unit.includes_all_others && dmar.unit_of(address.0) == Some(index);
        let addresses = functions.iter().map(|function| function.address);
        Iommu {
            kind: IommuKind::VtD,
            address: unit.registers.start,
            covers_rest: unit.includes_all_others,
            devices: addresses.filter(is_listed).collect(),
        }
    });
    Some(units.collect())
}
