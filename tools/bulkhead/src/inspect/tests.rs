//! Boards that no emulator has. The boot tests inspect those that one has.

use std::fs;

use bulkhead_config::board::{CoreType, IommuKind};
use bulkhead_scenario::{Bdf, Size};

use super::*;

/// A hybrid Intel CPU whose CPU 2 is an efficiency core, whose L3 can be divided, and which has SGX.
fn hybrid_cpuid(cpu: usize, leaf: u32, subleaf: u32) -> Option<[u32; 4]> {
    Some(match (leaf, subleaf) {
        (0, _) => [0x20, u32::from_le_bytes(*b"Genu"), 0, 0],
        (1, _) => [0, 0, 1 << 5, 0],
        (7, 0) => [0, 1 << 2, 0, 0],
        (0x10, 0) => [0, 0b1010, 0, 0],
        (0x10, 1) => [11, 0, 0, 15],
        (0x10, 3) => [89, 0, 0, 7],
        (0x12, 0) => [1, 0, 0, 0x241f],
        (0x12, 2) => [0x7020_0001, 0, 0x05e0_0001, 0],
        (0x1a, _) => [if cpu == 2 { 0x20 << 24 } else { 0x40 << 24 }, 0, 0, 0],
        _ => [0; 4],
    })
}

/// `files` has a line for each: its path, `=`, and its contents with `|` for a line end.
fn inspect(files: &str) -> Inspection {
    let root = tempfile::tempdir().unwrap();
    for (path, contents) in files.lines().filter_map(|line| line.trim().split_once('=')) {
        let path = root.path().join(path.replace("CPU", cpus::DIRECTORY));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents.replace('|', "\n")).unwrap();
    }
    let inspection = Inspection::of(Probe::new(root.path(), &hybrid_cpuid));
    let file = root.path().join("board.toml");
    fs::write(&file, inspection.file()).unwrap();
    assert_eq!(Board::load(&file).unwrap(), inspection.board);
    inspection
}

fn says(inspection: &Inspection, words: &str) -> bool {
    inspection.verdict.iter().any(|line| line.contains(words))
}

#[test]
fn core_types_allocation_and_offline_cpus_are_described() {
    let inspection = inspect(
        "proc/cpuinfo=processor: 0|apicid: 0|core id: 0|flags: vmx|vmx flags: ept||processor: 2|apicid: 32|core id: 8|
         CPU/present=0-2
         CPU/cpu0/cache/index3/level=3
         CPU/cpu0/cache/index3/size=12288K
         CPU/cpu0/cache/index3/shared_cpu_list=0,2
         CPU/cpu2/cache/index3/level=3",
    );
    let board = &inspection.board;
    let cpus: Vec<_> = board.cpus.iter().map(|c| (c.apic_id, c.core_type)).collect();
    let (large, small) = (Some(CoreType::Performance), Some(CoreType::Efficiency));
    assert_eq!(cpus, [(Some(0), large), (None, None), (Some(32), small)]);
    let [cache] = &board.caches[..] else {
        panic!("a shared cache is listed once: {:?}", board.caches);
    };
    assert_eq!((cache.size, &cache.cpus), (Size::mib(12), &vec![0, 2]));
    assert_eq!((cache.mask_bits, cache.classes), (12, 16));
    assert_eq!(board.bandwidth_classes, 8);
    assert!(says(&inspection, "CPU 1: it is offline"));
    assert!(says(&inspection, "can run on this board, with VMX and EPT"));
}

#[test]
fn virtualization_that_firmware_turned_off_is_named_with_its_setting() {
    let inspection = inspect("proc/cpuinfo=processor: 0|flags: fpu");
    assert!(says(&inspection, "\"Intel Virtualization Technology\""));
}

#[test]
fn what_cannot_be_read_is_named_and_the_rest_is_written() {
    let header_only = "x".repeat(64);
    let inspection = inspect(&format!(
        "proc/iomem=00000000-00000000 : System RAM
         sys/firmware/acpi/tables/DMAR=DMAR
         sys/bus/pci/devices/0000:00:02.0/config={header_only}
         sys/bus/pci/devices/0000:00:02.0/class=0x020000
         sys/bus/pci/devices/0001:00:00.0/class=0x020000"
    ));
    for words in [
        "RAM: only root",
        "PCI capabilities: only root",
        "CPUs: /proc/cpuinfo",
        "the DMAR table",
        "Device passthrough: unknown",
        "Verdict: none",
        "only PCI segment 0",
        "interrupt lines of 00:02.0",
    ] {
        assert!(says(&inspection, words), "{words}: {:?}", inspection.verdict);
    }
    let function = &inspection.board.pci[0];
    assert_eq!(function.address, Bdf::new(0, 2, 0));
    assert_eq!(function.name, "Ethernet controller");
}

#[test]
fn an_irq_of_a_later_ioapic_is_written_as_its_gsi() {
    // One CPU, then IOAPICs from these GSIs on.
    let madt = |first_gsis: &[u8]| {
        let ioapic = |&gsi: &u8| [1, 12, gsi, 0, 0, 0, gsi, 1, gsi, 0, 0, 0];
        let mut table = [&[0; 44][..], &[0, 8, 0, 0, 1, 0, 0, 0]].concat();
        table.extend(first_gsis.iter().flat_map(ioapic));
        String::from_utf8(table).unwrap()
    };
    let gsi = |first_gsis, irq, more| {
        let (config, madt) = ("x".repeat(256), madt(first_gsis));
        let inspection = inspect(&format!(
            "sys/firmware/acpi/tables/APIC={madt}
             sys/bus/pci/devices/0000:00:02.0/config={config}
             sys/bus/pci/devices/0000:00:02.0/enable=1
             sys/bus/pci/devices/0000:00:02.0/irq={irq}
             sys/kernel/irq/{irq}/hwirq=4
             {more}"
        ));
        inspection.board.pci[0].irq
    };
    assert_eq!(gsi(&[0], 40, ""), Some(40));
    assert_eq!(gsi(&[0, 24], 4, ""), Some(4));
    assert_eq!(gsi(&[0, 24], 40, ""), Some(28));
    assert_eq!(gsi(&[0, 24, 56], 40, ""), None);
    let domain = "sys/kernel/debug/irq/irqs/40=node: 0|domain:  IO-APIC-2| hwirq: 0x4";
    assert_eq!(gsi(&[0, 24, 56], 40, domain), Some(60));
}

#[test]
fn power_states_come_from_cpuidle_and_cpufreq() {
    let inspection = inspect(
        "CPU/cpu0/cpuidle/state0/name=POLL
         CPU/cpu0/cpuidle/state0/desc=CPUIDLE CORE POLL IDLE
         CPU/cpu0/cpuidle/state1/name=C10
         CPU/cpu0/cpuidle/state1/desc=MWAIT 0x60
         CPU/cpu0/cpuidle/state1/latency=890
         CPU/cpu0/cpuidle/state2/name=C2
         CPU/cpu0/cpuidle/state2/desc=ACPI IOPORT 0x414
         CPU/cpu0/cpuidle/state2/latency=18
         CPU/cpu0/cpufreq/cpuinfo_min_freq=800000
         CPU/cpu0/cpufreq/base_frequency=1000000",
    );
    let power = inspection.board.power;
    let idle = power.c_states.iter().map(|c| (c.level, c.space, c.address));
    assert_eq!(idle.collect::<Vec<_>>(), [(3, 0x7f, 0x60), (2, 1, 0x414)]);
    let speeds: Vec<_> = power.p_states.iter().map(|p| (p.mhz, p.control)).collect();
    assert_eq!(speeds, [(1000, 0xa00), (900, 0x900), (800, 0x800)]);
}

#[test]
fn amd_vi_is_listed_and_counts_for_passthrough() {
    // One unit of 28 bytes, which serves all devices.
    let unit = "\x10\0\x1c\0\0\0\0\0\0\0\x08\x7d\0\0\0\0\0\0\0\0\0\0\0\0\x01\0\0\0";
    let inspection = inspect(&format!("sys/firmware/acpi/tables/IVRS={}{unit}", "x".repeat(48)));
    let unit = &inspection.board.iommus[0];
    assert_eq!((unit.kind, unit.address), (IommuKind::AmdVi, 0x7d08_0000));
    assert!(says(&inspection, "confined by AMD-Vi"));
}

#[test]
fn the_enclave_page_cache_is_recorded() {
    let inspection = inspect("proc/cpuinfo=processor: 0|flags: vmx");
    let sections = inspection.board.epc.iter().map(|section| (section.start, section.size));
    assert_eq!(Vec::from_iter(sections), [(0x7020_0000, Size::mib(94))]);
    assert!(says(&inspection, "SGX enclaves: yes, with 94M of EPC"));
}
