//! The rules that need a board, on the one in `board.toml`.

use bulkhead_scenario::{Bdf, PciLine, decode, encode_v1};

use crate::support::{BOARD, Folder, expand, expect_on_board};

const SERVICE: &str = "[[vm]]\nname = \"service\"\nkind = \"service\"\nkernel = \"builtin:lean\"";

#[test]
fn too_few_cpus_and_too_little_ram_are_named_with_both_numbers() {
    expect_on_board("VM a [6] #! needs 7 CPUs, and the board has 6");
    let folder = Folder::new();
    folder.write("board.toml", BOARD);
    let text = expand("board = \"board.toml\"\nVM a [0]");
    folder.expect(
        &text.replace("\"256M\"", "\"8G\" #! needs 8196 MiB of RAM, and the board has 8191 MiB"),
    );
}

#[test]
fn memory_lies_in_ram_and_device_ranges_outside_it() {
    expect_on_board(
        r#"VM across [0]
        host_address = 0x3800_0000
        VM outside [1]
        host_address = 0x7800_0000 #! outside the board's RAM from 0x80000000
        passthrough.mmio = [{ address = 0x5000_0000, size = "4K" }] #! the board's RAM"#,
    );
}

#[test]
fn a_vm_has_one_type_of_core_and_a_real_time_vm_whole_cores() {
    expect_on_board("VM a [3, 4] #! mixes performance and efficiency");
    expect_on_board("VM rt [2] #! hyper-threads\nflags = [\"real-time\"]\nVM other [3]");
    expect_on_board(&format!(
        "VM rt [2] #! shares a core with \"service\"\nflags = [\"real-time\"]\n{SERVICE}"
    ));
    expect_on_board(&format!("VM rt [2, 3]\nflags = [\"real-time\"]\n{SERVICE}"));
}

#[test]
fn cache_allocation_stays_within_what_the_board_offers() {
    expect_on_board(
        r#"VM a [0, 1, 2, 3]
        cache = [
          { cpus = [0], l3_mask = 0x1800 }, #! its 12 ways
          { cpus = [1], l2_mask = 1 }, #! cannot divide its L2
          { cpus = [2], l3_mask = 0xfff }, #! needs 5 classes of service, and the board has 3
          { cpus = [3], bandwidth = 50 }, #! cannot limit memory bandwidth
        ]"#,
    );
}

#[test]
fn only_devices_that_can_be_isolated_are_passed_through() {
    expect_on_board(&format!(
        r#"VM a [4]
        passthrough.pci = [
          {{ address = "00:00.0" }}, #! is a bridge
          {{ address = "00:02.0" }}, #! no IOMMU
          {{ address = "00:04.0" }}, #! cannot tell them apart
          {{ address = "00:05.0" }}, #! share a page
          {{ address = "00:07.0" }}, #! has no PCI device 00:07.0
          {{ address = "00:09.0" }},
        ]
        passthrough.mmio = [
          {{ address = 0x9001_0000, size = "4K", guest_address = 0xd000_0000 }}, #! PCI device 00:03.0
          {{ address = 0xfed9_0000, size = "4K" }}, #! an IOMMU's registers
        ]
        {SERVICE}"#
    ));
    expect_on_board(
        "VM a [4]\npassthrough.pci = [{ address = \"00:02.0\", accept_dma_without_iommu = true }]",
    );
}

#[test]
fn a_device_without_msi_brings_its_interrupt_line_along() {
    expect_on_board(
        r#"VM a [4]
        passthrough.interrupt = [{ irq = 17 }]
        VM b [5]
        passthrough.pci = [{ address = "00:05.0" }] #! interrupt line 17"#,
    );
}

/// The chipset's last slot, as Linux groups it on a Coffee Lake board, and a fieldbus card.
const ONBOARD: &str = r#"version = 1
iommu = [{ kind = "vt-d", address = 0xfed9_1000, covers_rest = true }]
pci = [
  { address = "00:1f.0", class = 0x060100, iommu_group = 9 },
  { address = "00:1f.4", class = 0x0c0500, iommu_group = 9, vendor = 0x8086, device = 0xa323, irq = 16 },
  { address = "00:1f.5", class = 0x0c8000, iommu_group = 9, irq = 17 },
  { address = "00:1f.6", class = 0x020000, iommu_group = 9, msi = true },
  { address = "01:00.0", class = 0x068000, iommu_group = 10 },
]"#;

#[test]
fn the_onboard_network_card_and_a_fieldbus_card_can_leave_the_service_vm() {
    let folder = Folder::new();
    folder.write("board.toml", ONBOARD);
    let expect = |entry: &str| {
        let vms = format!("VM a [1]\npassthrough.pci = [\n{entry}\n]\n{SERVICE}");
        folder.expect(&expand(&format!("board = \"board.toml\"\n{vms}")));
    };
    expect("{ address = \"00:1f.6\" }, #! warning: 00:1f.6 might reach 00:1f.4");
    expect("{ address = \"00:1f.5\" }, #! a part of the chipset");
    expect("{ address = \"01:00.0\" },");
}

#[test]
fn the_boards_lines_reach_the_hypervisor_and_not_an_older_one() {
    let folder = Folder::new();
    folder.write("board.toml", ONBOARD);
    let path = folder.write("scenario.toml", expand(&format!("board = \"board.toml\"\n{SERVICE}")));
    let loaded = bulkhead_config::load(&path, None).unwrap();
    let smbus = PciLine { address: Bdf::new(0, 0x1f, 4), vendor: 0x8086, device: 0xa323, irq: 16 };
    assert_eq!(decode(&loaded.compile().unwrap().module).unwrap().hypervisor.pci_lines, [smbus]);
    assert_eq!(decode(&encode_v1(&loaded.scenario).unwrap()).unwrap().hypervisor.pci_lines, []);
}

#[test]
fn the_service_vms_links_keep_clear_of_real_devices() {
    let region =
        "shared_memory = [{ name = \"m\", size = \"2M\", peers = [{ vm = \"service\" }] }]";
    expect_on_board(&format!("{region} #! such as \"00:07.0\"\n{SERVICE}"));
}

#[test]
fn a_console_that_the_board_lacks_is_pointed_out() {
    expect_on_board("hypervisor.console.port = 0x2f8 #! warning: the board has no such\nVM a [0]");
}

#[test]
fn all_vms_shares_of_the_epc_fit_the_boards_and_no_other_way_leads_there() {
    let on = |board: &str, vms: &str| {
        let folder = Folder::new();
        folder.write("board.toml", board);
        folder.expect(&expand(&format!("board = \"board.toml\"\n{vms}")));
    };
    let with_epc = format!("{BOARD}\n[[epc]]\nstart = 0x9020_0000\nsize = \"93M\"");
    on(&with_epc, "VM a [0]\nepc = { size = \"61M\" }\nVM b [1]\nepc = { size = \"32M\" }");
    on(
        &with_epc,
        r#"VM a [0]
        epc = { size = "64M" } #! need 96M of EPC, and the board has 93M
        VM b [1]
        epc = { size = "32M" }
        passthrough.mmio = [{ address = 0x9030_0000, size = "4K" }] #! lies in the board's EPC"#,
    );
    on(BOARD, "VM a [0]\nepc = { size = \"1M\" } #! warning: \"a\" needs SGX, and the board file");
    on("features = [\"svm\", \"npt\"]", "VM a [0]\nepc = { size = \"1M\" } #! only Intel's");
}
