//! `bulkhead inspect`, on Linux in emulated machines of several shapes.

use std::fs;

use bulkhead_boot_tests::bochs::Bochs;
use bulkhead_boot_tests::{Board, Overlay, output_of, repository, scratch, tool};

const INSPECT: &str = "echo '<root>'; bulkhead inspect; echo '</root>'
    echo 'user:x:1000:1000::/:/bin/sh' >/etc/passwd
    echo '<user>'; su user -c 'bulkhead inspect'; echo '</user>'";

fn inspector() -> Overlay {
    let overlay = Overlay::running(INSPECT);
    overlay.program(tool().get_program());
    overlay
}

/// The board file that `who` got, which must hold every one of `facts`.
#[track_caller]
fn board_file(console: &str, who: &str, facts: &[&str]) -> String {
    let console = console.replace('\r', "");
    let file = console.split_once(&format!("<{who}>\n"));
    let file = file.and_then(|(_, rest)| rest.split_once(&format!("</{who}>")));
    let (file, _) = file.unwrap_or_else(|| panic!("no board file in:\n{console}"));
    for fact in facts {
        assert!(file.contains(fact), "no {fact:?} in:\n{file}");
    }
    file.to_owned()
}

/// The table of a board file that holds `key`.
fn table<'a>(file: &'a str, key: &str) -> &'a str {
    file.split("\n\n").find(|table| table.contains(key)).unwrap()
}

#[test]
fn a_q35_with_an_iommu_and_devices_is_described_and_checks_a_scenario() {
    let board = Board(
        "-machine q35,kernel-irqchip=split -cpu max,vendor=AuthenticAMD,-la57 -smp 2 -m 1G
        -device intel-iommu,intremap=on -device pcie-root-port,id=bridge,addr=2
        -blockdev null-co,node-name=disk,size=67108864,read-zeroes=on
        -device nvme,bus=bridge,drive=disk,serial=1 -device pci-serial,addr=5",
    );
    let console = board.run_linux("debian", "quiet intel_iommu=on", &inspector());
    let facts = [
        "name = \"QEMU Standard PC (Q35",
        "address = 0xfed90000",
        "name = \"nvme0n1\"\nsize = \"64M\"\npci = \"01:00.0\"",
        "name = \"ttyS0\"\nport = 0x3f8\nirq = 4",
        "pci = \"00:05.0\"",
        "Device passthrough: yes",
        "can run on this board, with SVM and NPT",
    ];
    let file = board_file(&console, "root", &facts);
    let nvme = table(&file, "NVMe controller");
    for fact in ["msix = true", "iommu_group = ", "size = \"16K\""] {
        assert!(nvme.contains(fact), "no {fact:?} in:\n{nvme}");
    }
    let iommu = table(&file, "[[iommu]]");
    assert!(iommu.contains("covers_rest") || iommu.contains("01:00.0"));

    let unread = ["PCI capabilities: only root", "IOMMUs: only root", "NVMe controller"];
    board_file(&console, "user", &unread);

    let directory = scratch();
    let path = directory.path().join("board.toml");
    fs::write(&path, file).unwrap();
    let scenario = repository().join("configs/partition.toml");
    output_of(tool().arg("check").arg(scenario).arg("--board").arg(path));
}

#[test]
fn an_old_pc_with_two_sockets_and_no_virtualization_is_told_so() {
    let board = Board("-machine pc -cpu Nehalem -smp 4,sockets=2,cores=1,threads=2 -m 4G");
    let console = board.run_linux("lean", "quiet maxcpus=3", &inspector());
    let facts = [
        "apic_id = 1\ncore = 0",
        "apic_id = 2\npackage = 1\ncore = 0",
        "CPU 3: it is offline",
        "start = 0x100000000\nsize = \"1G\"",
        "CPUs: 4",
        "Device passthrough: no",
        "cannot run on this board",
    ];
    board_file(&console, "root", &facts);
}

#[test]
#[ignore = "Linux in Bochs is slow"]
fn soak_bochs_is_found_to_have_vmx_and_x2apic() {
    let overlay = inspector();
    let (kernel, initrd) = (overlay.builtin("lean"), overlay.builtin("busybox"));
    let machine = Bochs::with_linux(&kernel, &initrd, "console=ttyS0 quiet");
    let facts = [
        "\"unrestricted_guest\"",
        "level = 3",
        "Local APIC passthrough: yes",
        "Real-time VMs: no",
        "can run on this board, with VMX and EPT",
    ];
    board_file(&machine.run_until("</root>").serial, "root", &facts);
}
