//! ACRN's board file. Its text sections exist in every generation; its trees, where they exist,
//! say more and take their place.

use bulkhead_scenario::{Bdf, CState, FILE_VERSION, PState, Power, Size};

use super::xml::{Element, look_up, number, one_line};
use crate::board::{
    Bar, BlockDevice, Board, Cache, CoreType, Cpu, Iommu, PciDevice, Ram, SerialPort,
};

pub fn convert(xml: &Element) -> Board {
    let maker = ["Manufacturer:", "Product Name:"].map(|key| {
        lines(xml, "BASE_BOARD_INFO").find_map(|line| line.strip_prefix(key)).unwrap_or_default()
    });
    let name = Some(one_line(&maker.join(" "))).filter(|name| !name.is_empty());
    let mut board = Board {
        version: FILE_VERSION,
        name: name.unwrap_or_else(|| xml.attribute("board").unwrap_or_default().into()),
        processor: one_line(xml.text("CPU_BRAND").unwrap_or_default().trim_matches('"')),
        features: features(xml),
        cpus: cpus(xml),
        ram: ram(xml),
        epc: epc(xml),
        pci: pci(xml),
        iommus: iommus(xml),
        serial: lines(xml, "TTYS_INFO").filter_map(serial).collect(),
        block: lines(xml, "BLOCK_DEVICE_INFO").filter_map(block).collect(),
        power: power(xml),
        ..Board::default()
    };
    caches(xml, &mut board);
    let gaps = [
        ("IOMMU groups", true),
        ("virtualization features", board.features.is_empty()),
        ("APIC IDs, hyper-threads and PCI interrupts", !xml.has("processors")),
    ];
    board.unread = gaps
        .iter()
        .filter(|gap| gap.1)
        .map(|gap| format!("{}: not in ACRN's file", gap.0))
        .collect();
    board
}

fn lines<'a>(xml: &'a Element, section: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    xml.text(section).unwrap_or_default().lines().map(str::trim)
}

fn hex<T: TryFrom<i64>>(digits: &str) -> Option<T> {
    number(&format!("0x{}", digits.trim()))
}

/// The word that follows `key` in `line`.
fn after<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    Some(line.split_once(key)?.1.split_whitespace().next()?.trim_matches(['"', '\'', ']']))
}

fn features(xml: &Element) -> Vec<String> {
    const NAMES: [(&str, &str); 6] = [
        ("vmx", "vmx"),
        ("ept", "ept"),
        ("invvpid", "vpid"),
        ("unrestricted_guest", "unrestricted_guest"),
        ("x2apic", "x2apic"),
        ("tsc_deadline", "tsc_deadline_timer"),
    ];
    let capabilities = xml.all("processors/model/capability");
    let has =
        |id: &str| capabilities.iter().any(|capability| capability.attribute("id") == Some(id));
    // Before v3, ACRN did not look at the VMX capabilities, so a missing EPT means nothing.
    let is_complete = !has("vmx") || has("vmx_procbased_ctls_hlt");
    NAMES
        .iter()
        .filter(|(id, _)| is_complete && has(id))
        .map(|(_, name)| name.to_string())
        .collect()
}

fn cpus(xml: &Element) -> Vec<Cpu> {
    let mut found = Vec::new();
    for (package, die) in (0..).zip(xml.all("processors/die")) {
        for core in die.all("core") {
            for thread in core.all("thread") {
                let core_type = thread.choice(
                    "core_type",
                    &[("Core", CoreType::Performance), ("Atom", CoreType::Efficiency)],
                );
                let apic_id = thread.number("x2apic_id").or_else(|| thread.number("apic_id"));
                let cpu = Cpu {
                    apic_id,
                    package,
                    core: core.attribute("id").and_then(number),
                    core_type,
                };
                found.push((thread.number::<usize>("cpu_id"), cpu));
            }
        }
    }
    found.sort_by_key(|(index, _)| *index);
    let listed = xml
        .text("CPU_PROCESSOR_INFO")
        .unwrap_or_default()
        .split(',')
        .filter_map(number::<u32>)
        .count();
    if found.is_empty() {
        vec![Cpu::default(); listed]
    } else {
        found.into_iter().map(|(_, cpu)| cpu).collect()
    }
}

/// ACPI's device for the enclave page cache. With SGX off, its range is not whole pages.
fn epc(xml: &Element) -> Vec<Ram> {
    let mut parents = xml.all("devices");
    let mut sections = Vec::new();
    while let Some(parent) = parents.pop() {
        parents.extend(parent.all("bus|device"));
        if parent.attribute("id") == Some("INT0E0C") {
            sections.extend(parent.all("resource").into_iter().filter_map(|range| {
                let (start, size) = (range.attribute("min")?, range.attribute("len")?);
                Some(Ram { start: number(start)?, size: Size(number(size)?) })
            }));
        }
    }
    sections.retain(|section| section.size >= Size::PAGE);
    sections
}

fn ram(xml: &Element) -> Vec<Ram> {
    let from_text = lines(xml, "SYSTEM_RAM_INFO|IOMEM_INFO").filter_map(|line| {
        let (first, last) = line.strip_suffix(": System RAM")?.split_once('-')?;
        let start = hex(first)?;
        Some(Ram { start, size: Size(hex::<u64>(last)?.checked_sub(start)? + 1) })
    });
    let from_tree = |range: &&Element| {
        range.dismiss();
        Some(Ram {
            start: number(range.attribute("start")?)?,
            size: Size(number(range.attribute("size")?)?),
        })
    };
    let ranges: Vec<_> = xml.all("memory/range").iter().filter_map(from_tree).collect();
    if ranges.is_empty() { from_text.collect() } else { ranges }
}

fn caches(xml: &Element, board: &mut Board) {
    for cache in xml.all("caches/cache") {
        let Some(level @ 2..) = cache.attribute("level").and_then(number) else {
            continue;
        };
        let apic_ids = cache.each("processors/processor", number::<u32>);
        let shares =
            |&cpu: &usize| board.cpus[cpu].apic_id.is_some_and(|id| apic_ids.contains(&id));
        board.caches.push(Cache {
            level,
            size: Size(cache.number("cache_size").unwrap_or(0)),
            ways: cache.number("ways").unwrap_or(0),
            cpus: (0..board.cpus.len()).filter(shares).collect(),
            mask_bits: cache.number("capability/capacity_mask_length").unwrap_or(0),
            classes: cache.number("capability/clos_number").unwrap_or(0),
        });
    }
    // Three lines, each with one comma-separated value for each resource.
    let column = |key: &str| {
        lines(xml, "CLOS_INFO")
            .find_map(|line| line.strip_prefix(key))
            .unwrap_or_default()
            .split(',')
            .map(|value| value.trim().trim_matches('\''))
    };
    let limits = column("rdt resource clos max:").zip(column("rdt resource mask max:"));
    for (resource, (classes, mask)) in column("rdt resources supported:").zip(limits) {
        let (classes, mask_bits) =
            (number(classes).unwrap_or(0), number::<u32>(mask).unwrap_or(0).count_ones());
        if resource == "MBA" {
            board.bandwidth_classes = classes;
        } else if let Some(level) = look_up(&[("L2", 2), ("L3", 3)], resource) {
            if board.caches.iter().all(|cache| cache.level != level) {
                board.caches.push(Cache { level, ways: mask_bits, ..Cache::default() });
            }
            for cache in
                board.caches.iter_mut().filter(|cache| cache.level == level && cache.mask_bits == 0)
            {
                (cache.mask_bits, cache.classes) = (mask_bits, classes);
            }
        }
    }
}

fn pci(xml: &Element) -> Vec<PciDevice> {
    let mut devices: Vec<PciDevice> = Vec::new();
    for line in lines(xml, "PCI_DEVICE") {
        let (first, name) = line.split_once(' ').unwrap_or_default();
        if let Ok(address) = first.parse() {
            devices.push(PciDevice { address, name: one_line(name), ..PciDevice::default() });
        } else if let Some(device) = devices.last_mut() {
            device.bars.extend(region(line));
        }
    }
    for line in lines(xml, "PCI_VID_PID") {
        if let [address, class, ids, ..] = line.split_whitespace().collect::<Vec<_>>()[..]
            && let Some(device) =
                devices.iter_mut().find(|device| Ok(device.address) == address.parse())
            && let Some((vendor, id)) = ids.split_once(':')
        {
            device.class = u32::from(hex::<u16>(class.trim_end_matches(':')).unwrap_or(0)) << 8;
            (device.vendor, device.device) = (hex(vendor).unwrap_or(0), hex(id).unwrap_or(0));
        }
    }
    for tree in xml.all("devices") {
        refine(tree, &mut devices);
    }
    devices
}

fn region(line: &str) -> Option<Bar> {
    let index = number(after(line, "Region")?.trim_end_matches(':'))?;
    Some(Bar {
        index,
        io: false,
        address: hex(after(line, "Memory at")?)?,
        size: after(line, "[size=")?.parse().ok()?,
    })
}

/// Adds what the tree of buses under `parent` knows.
fn refine(parent: &Element, devices: &mut [PciDevice]) {
    for node in &parent.children {
        let address_of = |element: &Element| element.attribute("address").and_then(number::<u32>);
        if parent.attribute("type") == Some("pci")
            && let (Some(bus), Some(slot)) = (address_of(parent), address_of(node))
            && let Some(class) = node.number("class")
            && let address = Bdf::new(bus as u8, (slot >> 16) as u8, slot as u8)
            && let Some(device) = devices.iter_mut().find(|device| device.address == address)
        {
            let has = |id| {
                node.all("capability")
                    .iter()
                    .any(|capability| capability.attribute("id") == Some(id))
            };
            (device.class, device.msi, device.msix) = (class, has("MSI"), has("MSI-X"));
            let resources = node.all("resource");
            device.irq =
                resources.iter().find_map(|resource| number(resource.attribute("source")?));
            device.bars = resources.into_iter().filter_map(bar).collect();
            device.bars.sort_by_key(|bar| bar.index);
        }
        refine(node, devices);
    }
}

fn bar(resource: &Element) -> Option<Bar> {
    Some(Bar {
        index: number(resource.attribute("id")?.strip_prefix("bar")?)?,
        io: resource.attribute("type") == Some("io_port"),
        address: number(resource.attribute("min")?)?,
        size: Size(number(resource.attribute("len")?)?),
    })
}

fn iommus(xml: &Element) -> Vec<Iommu> {
    const INCLUDE_PCI_ALL: u64 = 1;
    const ENDPOINT_OR_BRIDGE: [u64; 2] = [1, 2];
    let define = |name: String| {
        lines(xml, "DRHD_INFO")
            .find_map(|line| number::<u64>(after(line, &format!("#define {name} "))?))
    };
    let unit = |unit: u8| {
        let scope = |index: u8| {
            let field = |field| define(format!("DRHD{unit}_DEVSCOPE{index}_{field}"));
            Some((
                field("TYPE")?,
                Bdf(u16::from_be_bytes([field("BUS")? as u8, field("PATH")? as u8])),
            ))
        };
        Some(Iommu {
            address: define(format!("DRHD{unit}_REG_BASE"))?,
            covers_rest: define(format!("DRHD{unit}_FLAGS"))? & INCLUDE_PCI_ALL != 0,
            devices: (0..u8::MAX)
                .map_while(scope)
                .filter(|(kind, _)| ENDPOINT_OR_BRIDGE.contains(kind))
                .map(|(_, address)| address)
                .collect(),
            ..Iommu::default()
        })
    };
    (0..u8::MAX).map_while(unit).collect()
}

fn serial(line: &str) -> Option<SerialPort> {
    let (base, is_port) = (after(line, "base:")?, after(line, "type:")? == "portio");
    Some(SerialPort {
        name: after(line, "/dev/")?.into(),
        port: number(base).filter(|_| is_port),
        mmio: number(base).filter(|_| !is_port),
        pci: after(line, "bdf:").and_then(|address| address.parse().ok()),
        irq: after(line, "irq:").and_then(number),
    })
}

fn block(line: &str) -> Option<BlockDevice> {
    Some(BlockDevice {
        name: line.strip_prefix("/dev/")?.split_once(':')?.0.into(),
        ..BlockDevice::default()
    })
}

fn power(xml: &Element) -> Power {
    const SPACES: [(&str, u64); 3] =
        [("SPACE_SYSTEM_MEMORY", 0), ("SPACE_SYSTEM_IO", 1), ("SPACE_FFixedHW", 0x7f)];
    let row = |line: &str| -> Vec<u64> {
        let fields = line.split("/*").next().unwrap_or_default().split(['{', '}', ',']);
        fields
            .filter_map(|field| number(field).or_else(|| look_up(&SPACES, field.trim())))
            .collect()
    };
    let p_state = |row: Vec<u64>| {
        let [mhz, milliwatts, latency_us, bus_master_latency_us, control, status] =
            row.try_into().ok()?;
        Some(PState { mhz, milliwatts, latency_us, bus_master_latency_us, control, status })
    };
    let c_state = |row: Vec<u64>| {
        let [space, bit_width, bit_offset, access_size, address, level, latency_us, milliwatts] =
            row.try_into().ok()?;
        let [space, bit_width, bit_offset, access_size, level] =
            [space, bit_width, bit_offset, access_size, level].map(|byte| byte as u8);
        Some(CState {
            level,
            latency_us: latency_us.try_into().ok()?,
            milliwatts,
            space,
            bit_width,
            bit_offset,
            access_size,
            address,
        })
    };
    Power {
        p_states: lines(xml, "PX_INFO").map(row).filter_map(p_state).collect(),
        c_states: lines(xml, "CX_INFO").map(row).filter_map(c_state).collect(),
    }
}
