//! VMs that own devices of the emulated board. Only QEMU has an IOMMU.

use bulkhead_boot_tests::{BYSTANDER, Backend, Boot, HYPERVISOR, Run, wait_for};

/// Makes the tests `NAME::vt_d` and `NAME::amd_vi` of each `fn NAME(iommu_kind: &str)`.
macro_rules! on_both_iommus {
    ($name:ident) => {
        mod $name {
            #[test]
            fn vt_d() {
                super::$name("vt-d");
            }

            #[test]
            fn amd_vi() {
                super::$name("amd-vi");
            }
        }
    };
}

fn iommu(kind: &str) -> String {
    format!("iommu = true\niommu_kind = \"{kind}\"")
}

const DISK_AND_NETWORK: &str = r#"
[[emulator.device]]
type = "nvme"
address = "00:04.0"
[[emulator.device]]
type = "e1000e"
address = "00:05.0"
"#;

const BOTH_PASSED_THROUGH: &str =
    r#"passthrough.pci = [{ address = "00:04.0" }, { address = "00:05.0" }]"#;

/// Runs in each Linux whose command line has `drives=yes`.
const USE_DISK_AND_NETWORK: &str = r#"#!/bin/sh -e
grep -q drives=yes /proc/cmdline || exit 0
until [ -e /dev/nvme0n1 ]; do sleep 0.1; done
mke2fs /dev/nvme0n1 4096 >/dev/null
mkdir /disk
mount -t ext4 /dev/nvme0n1 /disk
cp /bin/busybox /disk/file
umount /disk
echo 3 >/proc/sys/vm/drop_caches
mount -t ext4 /dev/nvme0n1 /disk
cmp /bin/busybox /disk/file
echo "the file reads back"
ip address add 10.0.2.15/24 dev eth0
ip link set eth0 up
until ping -c 1 -W 1 -s 1400 10.0.2.2 >/dev/null; do :; done
echo "the gateway answers"
echo "devices: $(ls /sys/bus/pci/devices | xargs)"
grep -E 'nvme0q1|eth0' /proc/interrupts
"#;

fn linux(name: &str, kind: &str, cpu: usize, megabytes: u32, options: &str) -> String {
    format!(
        r#"
        [[vm]]
        name = "{name}"
        kind = "{kind}"
        cpus = [{cpu}]
        memory = "{megabytes}M"
        kernel = "builtin:lean"
        initrd = "builtin:busybox"
        cmdline = "console=ttyS0 quiet {options}"
        "#
    )
}

fn run_linux(parts: &[&str]) -> Run {
    boot_linux(parts).succeeds()
}

fn boot_linux(parts: &[&str]) -> Boot {
    let scenario = format!("version = 1\n{}", parts.join("\n"));
    Boot::new(Backend::Svm, &scenario).overlay("etc/bulkhead.d/drive", USE_DISK_AND_NETWORK)
}

/// Returns the PCI devices that the VM saw.
#[track_caller]
fn expect_io(run: &mut Run, vm: &str, interrupt_chip: &str) -> String {
    run.expect(vm, "the file reads back");
    run.expect(vm, "the gateway answers");
    let devices = run.expect_line(vm, "devices: ");
    // These lines may still be on their way, and come in any order.
    let has_line = |log: &str, driver| {
        log.split_inclusive('\n').any(|it| it.contains(driver) && it.ends_with('\n'))
    };
    let is_complete = |log: &String| has_line(log, "nvme0q1") && has_line(log, "eth0");
    let log = wait_for("the counts of interrupts", || Some(run.log(vm)).filter(is_complete));
    for driver in ["nvme0q1", "eth0"] {
        let counted = |line: &str| {
            let count = line.split_whitespace().nth(1);
            line.contains(driver) && line.contains(interrupt_chip) && count != Some("0")
        };
        assert!(log.lines().any(counted), "no interrupt of {driver}");
    }
    // A starved emulator makes Linux warn of stalls, but never of these.
    for warning in log.lines().filter(|line| line.starts_with("kernel log: ")) {
        let subjects = ["] pci", "PCI", "ACPI", "nobody cared"];
        assert!(!subjects.iter().any(|s| warning.contains(s)), "{warning}");
    }
    assert!(!run.log(HYPERVISOR).contains("blocked"));
    devices
}

on_both_iommus!(a_pre_launched_linux_and_the_service_vm_each_use_a_disk_and_a_network_card);
fn a_pre_launched_linux_and_the_service_vm_each_use_a_disk_and_a_network_card(iommu_kind: &str) {
    let second_pair = DISK_AND_NETWORK.replace(":04", ":06").replace(":05", ":07");
    let mut run = run_linux(&[
        &linux("service", "service", 0, 128, "drives=yes"),
        &linux("control", "pre-launched", 1, 96, "drives=yes"),
        BOTH_PASSED_THROUGH,
        "[emulator]",
        &iommu(iommu_kind),
        DISK_AND_NETWORK,
        &second_pair,
    ]);
    let control = expect_io(&mut run, "control", "MSI");
    assert_eq!(control, "0000:00:00.0 0000:00:09.0 0000:00:0a.0");
    let service = expect_io(&mut run, "service", "MSI");
    assert!(service.contains("00:06.0 0000:00:07.0"), "{service}");
    assert!(!service.contains("00:04.0") && !service.contains("00:05.0"));
}

on_both_iommus!(a_post_launched_linux_uses_a_disk_and_a_network_card);
fn a_post_launched_linux_uses_a_disk_and_a_network_card(iommu_kind: &str) {
    let mut run = boot_linux(&[
        &linux("service", "service", 0, 320, ""),
        &linux("guest", "post-launched", 1, 96, "drives=yes"),
        BOTH_PASSED_THROUGH,
        "[emulator]",
        &iommu(iommu_kind),
        DISK_AND_NETWORK,
        BYSTANDER,
    ])
    .start();
    // The audits meet the loans and the handovers while they are under way, and the guest after them.
    run.expect("bystander", "say: ");
    let mut most_tables = 0;
    while !run.log("guest").contains("the gateway answers") {
        most_tables = most_tables.max(run.audit()[0]);
    }
    assert_eq!(most_tables, 5, "a nested table for each VM, and a DMA table for each Linux");
    expect_io(&mut run, "guest", "MSI");
    run.audit();
    run.type_keys("vm_stop bystander\r");
    run.succeeds();
}

#[test]
fn the_service_vm_needs_neither_an_iommu_nor_msi() {
    let service = linux("service", "service", 0, 128, "drives=yes pci=nomsi");
    let mut run = run_linux(&[&service, DISK_AND_NETWORK]);
    run.expect(HYPERVISOR, "service: no IOMMU confines the DMA");
    expect_io(&mut run, "service", "IO-APIC");
}

#[test]
fn the_service_vm_gets_interrupts_from_behind_bridges_and_from_another_root_bus() {
    let devices = [
        "pxb-pcie,id=second,bus_nr=128,bus=pcie.0,addr=3",
        "pcie-root-port,id=far,bus=second,chassis=1",
        "x3130-upstream,id=switch,bus=far",
        "xio3130-downstream,id=down,bus=switch,addr=1,chassis=2",
        "nvme,serial=disk,drive=disk,bus=down",
        "pcie-root-port,id=empty,bus=pcie.0,addr=1c.0,multifunction=on,chassis=3",
        "pcie-root-port,id=near,bus=pcie.0,addr=1c.1,chassis=4",
        "pcie-pci-bridge,id=conventional,bus=near",
        "e1000e,romfile=,netdev=net,bus=conventional,addr=2",
    ];
    let directory = tempfile::tempdir().unwrap();
    let disk = directory.path().join("disk");
    std::fs::File::create(&disk).unwrap().set_len(16 << 20).unwrap();
    let drive = format!("if=none,id=disk,format=raw,file={}", disk.display());
    let options = ["-drive", &drive, "-netdev", "user,id=net,restrict=on"].into_iter();
    let options = options.chain(devices.into_iter().flat_map(|device| ["-device", device]));

    let service = linux("service", "service", 0, 128, "drives=yes pci=nomsi");
    let boot = boot_linux(&[&service, "[emulator]", &iommu("vt-d")]);
    let found = expect_io(&mut boot.emulator_options(options).succeeds(), "service", "IO-APIC");
    assert!(found.contains("0000:03:02.0") && found.ends_with("0000:83:00.0"), "{found}");
}

#[test]
fn the_service_vm_has_the_devices_of_a_board_without_ecam() {
    let scenario = r#"
        version = 1
        [[vm]]
        name = "service"
        kind = "service"
        cpus = [0]
        memory = "32M"
        kernel = "guests/service_devices"
    "#;
    let card = "e1000: enabled=1, mac=52:54:00:12:34:56, ethmod=null";
    let boot = Boot::new(Backend::Vmx, scenario).emulator_options([card]);
    (boot.succeeds()).expect("service", "ok the_network_card_sends");
}

const DRIVER_AND_NEIGHBOUR: &str = r#"
    version = 1
    shared_memory = [{ name = "sync", size = "4K", peers = [{ vm = "driver" }, { vm = "neighbour" }] }]

    [[vm]]
    name = "driver"
    cpus = [0]
    memory = "16M"
    kernel = "guests/passthrough"
    cmdline = "neighbour=0x4000000"
    passthrough.pci = [
        { address = "00:04.0", irq = 20 },
        { address = "00:05.0" },
        { address = "00:06.0", irq = 22 },
    ]

    [[vm]]
    name = "neighbour"
    cpus = [1]
    memory = "16M"
    host_address = 0x400_0000
    kernel = "guests/passthrough"

    [emulator]
    iommu = true
    device = [
        { type = "edu", address = "00:04.0" },
        { type = "nvme", address = "00:05.0" },
        { type = "pci-serial", address = "00:06.0" },
    ]
"#;

on_both_iommus!(a_guest_drives_its_devices_but_their_dma_does_not_reach_a_neighbour);
fn a_guest_drives_its_devices_but_their_dma_does_not_reach_a_neighbour(iommu_kind: &str) {
    let scenario = DRIVER_AND_NEIGHBOUR.replace("iommu = true", &iommu(iommu_kind)) + BYSTANDER;
    let mut run = Boot::new(Backend::Svm, &scenario).start();
    run.expect(HYPERVISOR, "IOMMU, with interrupt remapping");
    run.expect("driver", "ok dma_does_not_reach_the_neighbour");
    run.expect("neighbour", "2 checks passed");
    // QEMU's AMD-Vi logs no event (`docs/passthrough.md`). The next test plants some.
    if iommu_kind == "vt-d" {
        run.expect(HYPERVISOR, "the IOMMU blocked a DMA write to 0x4800000 by 00:04.0 of driver");
    }
    let [tables, _, contexts] = run.audit_and_dismiss_bystander();
    assert_eq!((tables, contexts), (4, 3));
    run.succeeds();
}

/// Has the shell read eight bytes of the host's memory.
fn peek(run: &mut Run, address: u64) -> u64 {
    run.type_keys(&format!("dump_host_mem {address:x} 8\r"));
    let line = run.expect_line(HYPERVISOR, &format!("{address:016x}  "));
    let bytes = line.split(' ').take(8).map(|byte| u8::from_str_radix(byte, 16).unwrap());
    u64::from_le_bytes(Vec::from_iter(bytes).try_into().unwrap())
}

fn poke(run: &mut Run, address: u64, value: u64) {
    run.type_keys(&format!("write_host_mem {address:x} {value:x} 8\r"));
}

#[test]
fn what_amd_vi_logs_is_reported_and_the_audit_reads_its_real_tables() {
    const DEVICE_TABLE: u64 = 0xfed8_0000;
    const EVENT_LOG: u64 = 0xfed8_0010;
    const EVENT_HEAD: u64 = 0xfed8_2010;
    const EVENT_TAIL: u64 = 0xfed8_2018;
    const ADDRESS: u64 = 0xf_ffff_ffff_f000;
    let scenario = format!(
        "version = 1\nhypervisor.shell_host_access = true\n{BYSTANDER}\
         passthrough.pci = [{{ address = \"00:04.0\" }}]\n\
         [emulator]\n{}\ndevice = [{{ type = \"edu\", address = \"00:04.0\" }}]",
        iommu("amd-vi")
    );
    let mut run = Boot::new(Backend::Svm, &scenario).start();
    run.expect("bystander", "say: ");
    run.audit();

    // Two page faults of 00:04.0: at a page that is not present, and a write to one that is.
    let log = peek(&mut run, EVENT_LOG) & ADDRESS;
    let words = [0x2000 << 48 | 0x20, 0x480_0000, 0x2070 << 48 | 0x20, 0x5000];
    for (address, word) in (log..).step_by(8).zip(words) {
        poke(&mut run, address, word);
    }
    poke(&mut run, EVENT_TAIL, 32);
    run.expect(HYPERVISOR, "the IOMMU blocked DMA to 0x4800000 by 00:04.0 of bystander");
    run.expect(HYPERVISOR, "the IOMMU blocked a DMA write to 0x5000 by 00:04.0 of bystander");
    assert_eq!(peek(&mut run, EVENT_HEAD), 32);

    // An entry that is not valid lets everything pass.
    let devices = peek(&mut run, DEVICE_TABLE) & ADDRESS;
    poke(&mut run, devices + 32 * 0x0308, 0);
    run.type_keys("audit\r");
    run.expect(HYPERVISOR, "the DMA of 03:01.0 is not translated");
}

#[test]
fn a_board_that_cannot_keep_vms_apart_is_refused_with_every_cause() {
    let scenario = DRIVER_AND_NEIGHBOUR
        .replace("iommu = true", "")
        .replace(r#"{ address = "00:05.0" }"#, r#"{ address = "00:1f.0" }"#)
        .replace("irq = 22", "irq = 99, accept_dma_without_iommu = true");
    let mut run = Boot::new(Backend::Svm, &scenario).start();
    for cause in [
        "00:04.0: it can do DMA, and no working IOMMU covers it (ACPI: the DMAR is missing",
        "00:1f.0: it is a bridge or a part of the chipset",
        "00:06.0: no IOAPIC of the board has its interrupt line 99",
    ] {
        run.expect(HYPERVISOR, cause);
    }
    assert_eq!(run.status(), 1);
    assert!(!run.log(HYPERVISOR).contains("started"));
}
