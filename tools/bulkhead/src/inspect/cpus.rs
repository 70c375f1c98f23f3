//! The processor: its CPUs, features and caches.

use std::collections::HashMap;

use bulkhead_config::board::{Board, Cache, CoreType, Cpu, Ram};
use bulkhead_platform::sgx;
use bulkhead_scenario::Size;

use super::probe::{Probe, number};

pub const DIRECTORY: &str = "sys/devices/system/cpu";
/// The flags of `/proc/cpuinfo` that bear on what Bulkhead can do, or on how fast.
const FEATURES: &str = "vmx ept ept_1gb vpid unrestricted_guest preemption_timer vapic_reg vid \
                        posted_intr svm npt nrip_save decodeassists vgif avic x2apic \
                        tsc_deadline_timer nonstop_tsc pdpe1gb cat_l2 cat_l3 mba hypervisor";

const FEATURE_LEAF: u32 = 1;
const ALLOCATION_LEAF: u32 = 0x10;
const CORE_TYPE_LEAF: u32 = 0x1a;
const EXTENDED_FEATURE_LEAF: u32 = 0x8000_0001;
const VMX: u32 = 1 << 5;
const SVM: u32 = 1 << 2;

/// What CPUID says that the CPU has. Linux hides this if firmware has turned it off.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extension {
    Vmx,
    Svm,
}

pub fn extension(probe: &Probe) -> Option<Extension> {
    let ecx = |leaf| probe.cpuid(0, leaf, 0)[2];
    let vmx = (ecx(FEATURE_LEAF) & VMX != 0).then_some(Extension::Vmx);
    vmx.or((ecx(EXTENDED_FEATURE_LEAF) & SVM != 0).then_some(Extension::Svm))
}

pub fn describe(probe: &mut Probe, board: &mut Board) {
    let text = probe.require("CPUs", "proc/cpuinfo").unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let records: Vec<HashMap<_, _>> = text.split("\n\n").map(fields).collect();
    let first = |key| records[0].get(key).copied().unwrap_or_default();
    board.processor = first("model name").into();
    let flags = format!("{} {}", first("flags"), first("vmx flags"));
    let present = |feature: &&str| flags.split(' ').any(|flag| flag == *feature);
    board.features = FEATURES.split(' ').filter(present).map(Into::into).collect();

    // An offline CPU keeps its place, since the hypervisor will start it and count it.
    let online: HashMap<usize, _> = records
        .iter()
        .filter_map(|record| Some((number(record.get("processor")?)?, record)))
        .collect();
    let present = probe.cpu_list(format!("{DIRECTORY}/present"));
    let last = online.keys().chain(present.iter().flatten()).max();
    for cpu in 0..last.map_or(0, |last| last + 1) {
        let Some(record) = online.get(&cpu) else {
            probe.cannot_read(format!("CPU {cpu}"), "it is offline");
            board.cpus.push(Cpu::default());
            continue;
        };
        let field = |key| number(record.get(key)?);
        board.cpus.push(Cpu {
            apic_id: field("apicid"),
            package: field("physical id").unwrap_or(0),
            core: field("core id"),
            core_type: core_type(probe, cpu),
        });
        add_caches(probe, cpu, &mut board.caches);
    }
    if board.caches.is_empty() {
        probe.cannot_read("caches", "the kernel lists none of level 2 or above");
    }
    board.bandwidth_classes = allocation(probe, 0, Resource::Bandwidth).1;
    let epc = sgx::sections(|leaf, subleaf| probe.cpuid(0, leaf, subleaf)).into_iter();
    board.epc =
        epc.map(|range| Ram { start: range.start, size: Size(range.end - range.start) }).collect();
}

fn fields(record: &str) -> HashMap<&str, &str> {
    let pairs = record.lines().filter_map(|line| line.split_once(':'));
    pairs.map(|(key, value)| (key.trim(), value.trim())).collect()
}

fn core_type(probe: &Probe, cpu: usize) -> Option<CoreType> {
    const ATOM: u32 = 0x20;
    const CORE: u32 = 0x40;
    match probe.cpuid(cpu, CORE_TYPE_LEAF, 0)[0] >> 24 {
        ATOM => Some(CoreType::Efficiency),
        CORE => Some(CoreType::Performance),
        _ => None,
    }
}

/// The subleaves of [`ALLOCATION_LEAF`], which are also bits of its first subleaf's EBX.
#[derive(Clone, Copy)]
enum Resource {
    L3 = 1,
    L2 = 2,
    Bandwidth = 3,
}

/// For a cache, the width of its masks; and the number of classes of service.
fn allocation(probe: &Probe, cpu: usize, resource: Resource) -> (u32, u32) {
    if probe.cpuid(cpu, ALLOCATION_LEAF, 0)[1] & (1 << resource as u32) == 0 {
        return (0, 0);
    }
    let [last_bit, _, _, last_class] = probe.cpuid(cpu, ALLOCATION_LEAF, resource as u32);
    ((last_bit & 0x1f) + 1, (last_class & 0xffff) + 1)
}

fn add_caches(probe: &Probe, cpu: usize, caches: &mut Vec<Cache>) {
    for path in probe.list(format!("{DIRECTORY}/cpu{cpu}/cache"), "index") {
        let level = probe.number(path.join("level")).unwrap_or(0);
        let known = |cache: &Cache| cache.level == level && cache.cpus.contains(&cpu);
        let (mask_bits, classes) = match level {
            _ if caches.iter().any(known) => continue,
            0 | 1 => continue,
            2 => allocation(probe, cpu, Resource::L2),
            3 => allocation(probe, cpu, Resource::L3),
            _ => (0, 0),
        };
        let size = probe.text(path.join("size"));
        let ways = probe.number(path.join("ways_of_associativity"));
        let sharers = probe.cpu_list(path.join("shared_cpu_list"));
        caches.push(Cache {
            level,
            size: size.and_then(|text| text.parse().ok()).unwrap_or(Size(0)),
            ways: ways.unwrap_or(0),
            cpus: sharers.unwrap_or(vec![cpu]),
            mask_bits,
            classes,
        });
    }
}
