//! ACRN's files of each generation.

use std::{
    fs,
    path::{Path, PathBuf},
};

use bulkhead_config::{Loaded, board::Board, import::import, load};
use bulkhead_scenario::*;

use crate::support::Folder;

fn ours(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/all/acrn").join(name)
}

/// The scenario's text, and its model once the marked paths are filled in.
fn imported(names: &[&str]) -> (String, Loaded) {
    let folder = Folder::new();
    let files: Vec<_> = names.iter().map(|name| ours(name)).collect();
    import(&files, &folder.path(""), false).unwrap();
    let text = folder.read("scenario.toml");
    let fill_in = |line: &str| match line.split_once(" = \"FILL-IN/") {
        Some((key, _)) => {
            format!("{key} = \"builtin:{}\"\n", if key == "kernel" { "lean" } else { "busybox" })
        }
        None => format!("{line}\n"),
    };
    let loaded = folder.load(text.lines().map(fill_in).collect::<String>());
    (text, loaded.unwrap_or_else(|errors| panic!("{errors}")))
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no {part:?} in\n{text}"));
}

#[test]
fn a_board_comes_from_its_text_sections_and_its_trees() {
    let folder = Folder::new();
    import(&[ours("board.xml")], &folder.path(""), false).unwrap();
    assert!(!folder.path("scenario.toml").exists());
    let board = Board::load(&folder.path("board.toml")).unwrap();
    assert_eq!(board.cpus.iter().flat_map(|cpu| cpu.apic_id).collect::<Vec<_>>(), [0, 4, 2, 6]);
    assert_eq!(board.ram_ranges(), [1 << 20..2 << 30, 4 << 30..10 << 30]);
    assert_eq!(
        board
            .caches
            .iter()
            .map(|cache| (cache.level, cache.mask_bits, cache.classes))
            .collect::<Vec<_>>(),
        [(3, 8, 4), (2, 8, 4)]
    );
    let [_, network, _, disk] = &board.pci[..] else { panic!("{:?}", board.pci) };
    assert_eq!(
        (network.class, network.device, network.bars[0].size),
        (0x020000, 2, Size(128 << 10))
    );
    assert_eq!((disk.class, disk.irq, disk.msix), (0x010802, Some(18), true));
    assert!(board.confines(disk.address));
    assert_eq!(
        Vec::from_iter(board.epc.iter().map(|it| (it.start, it.size.0))),
        [(0x8820_0000, 93 << 20)]
    );
    assert_eq!(
        (board.power.p_states[0].mhz, board.power.c_states[0].address, board.bandwidth_classes),
        (2000, 0x414, 8)
    );
}

#[test]
fn a_v1_scenario_comes_across() {
    let (text, Loaded { scenario, .. }) = imported(&["v1.xml", "board.xml"]);
    let [guard, service] = &scenario.vms[..] else { panic!("{text}") };
    assert_eq!(
        (guard.kind, guard.severity(), &guard.cpus[..], &guard.flags[..]),
        (VmKind::PreLaunched, Severity::Safety, &[3][..], &[Flag::HideMtrr][..])
    );
    assert_eq!(
        (guard.memory, guard.load_address, guard.entry_address),
        (Some(Size::mib(32)), Some(0x200000), Some(0x200040))
    );
    assert_eq!(
        (&service.cpus[..], service.cmdline.as_str()),
        (&[0, 1, 2][..], "root=/dev/nvme0n1p2 console=ttyS0 rw quiet")
    );
    assert_eq!(
        scenario.serial_links[0].ends.iter().flat_map(LinkEnd::legacy).collect::<Vec<_>>(),
        [(0x3e8, 6), (0x2f8, 3)]
    );
    assert_has(
        &text,
        &[
            "kernel = \"FILL-IN/guard\"",
            "# it was named \"The press's guard monitor\"",
            "16M at 0x180000000",
            "# not imported: clos = 2",
        ],
    );
}

#[test]
fn a_v2_scenario_comes_across_with_its_launch_file_in_any_order() {
    let (text, Loaded { scenario, .. }) = imported(&["v2-launch.xml", "v2.xml", "board.xml"]);
    assert_eq!(text, imported(&["board.xml", "v2.xml", "v2-launch.xml"]).0);
    assert_eq!(
        (scenario.hypervisor.console, scenario.hypervisor.shell),
        (Console::Mmio(0x9300_0000), false)
    );
    let [service, panel, control] = &scenario.vms[..] else { panic!("{text}") };
    assert_eq!(service.cpus, [0, 1]);
    assert_eq!(
        service.class_of_service(1),
        ClassOfService { l2_mask: None, l3_mask: Some(0x0f), bandwidth: Some(70) }
    );
    assert_eq!(control.class_of_service(2).l3_mask, Some(0xf0));
    assert_eq!(control.flags, [Flag::RealTime, Flag::LapicPassthrough, Flag::IoCompletionPolling]);
    assert_eq!(control.passthrough.pci[0].address, Bdf::new(1, 0, 0));
    assert_eq!(control.uuid.unwrap().to_string(), "495ae2e5-2603-4d64-af76-d4bc5a8ec0e5");
    assert_eq!((panel.memory, panel.virtio.len()), (Some(Size::mib(768)), 3));
    assert_eq!(
        (scenario.shared_memory[0].size, scenario.shared_memory[0].peers.len()),
        (Size::mib(4), 2)
    );
    assert_eq!(panel.epc, Some(bulkhead_scenario::Epc { size: Size::mib(4), address: None }));
    assert_eq!(scenario.serial_links.len(), 1);
    assert_has(
        &text,
        &[
            "OVMF",
            "GVT",
            "xHCI",
            "SGX EPC was at 0x80000000",
            "/dev/sda1",
            "UART at 0x2f8 is left out",
            "mac = \"52:54:00:00:00:01\"",
            "path = \"/var/log/panel\"",
        ],
    );
}

#[test]
fn a_v3_scenario_comes_across_and_unknown_elements_are_listed() {
    let (text, Loaded { scenario, .. }) = imported(&["v3.xml", "board.xml"]);
    let [motion, host, panel] = &scenario.vms[..] else { panic!("{text}") };
    assert_eq!(
        (motion.severity(), motion.memory, motion.host_address),
        (Severity::RealTime, Some(Size::mib(96)), Some(1 << 32))
    );
    assert_eq!(motion.cmdline, "period=250 & \"fast\"");
    assert_eq!([2, 3].map(|cpu| motion.class_of_service(cpu).l3_mask), [None, Some(0xc0)]);
    assert_eq!(motion.uarts()[1], Uart { port: 0x2f8, irq: 3, far_end: FarEnd::Console });
    let Passthrough { pci, mmio, interrupts, .. } = &motion.passthrough;
    assert_eq!(
        (pci.len(), mmio[0].address, interrupts[1].irq, interrupts[1].guest_irq()),
        (1, 0xfed4_0000, 21, 11)
    );
    assert_eq!(
        (host.weight(), panel.weight(), panel.priority, &panel.flags[..]),
        (1, 4, 1, &[Flag::SecureWorld][..])
    );
    assert!(panel.virtio[0].read_only && panel.virtio[2].backend == Some(ConsoleBackend::Socket));
    assert_eq!(scenario.shared_memory[0].peers[1].slot, Some(Bdf::new(0, 6, 0)));
    assert_eq!(scenario.serial_links[0].ends[1].port, Some(0x9000));
    assert_has(
        &text,
        &["# not imported: invented_later/depth = two [[vm]]\n", "vsock = 5", "vm_name = retired"],
    );
}

#[test]
fn a_launch_file_alone_says_what_is_missing() {
    let folder = Folder::new();
    let summary = import(&[ours("v2-launch.xml")], &folder.path("new"), false).unwrap().to_string();
    assert_has(
        &summary,
        &["came without their scenario", "to resolve: \"post_vm1\" has no CPU", "OVMF"],
    );
    assert!(
        load(&folder.path("new/scenario.toml"), None)
            .unwrap_err()
            .to_string()
            .contains("still to be filled in")
    );
}

#[test]
fn nothing_is_overwritten_unless_told_to() {
    let folder = Folder::new();
    folder.write("scenario.toml", "mine");
    let files = [ours("board.xml"), ours("v3.xml")];
    assert!(import(&files, &folder.path(""), false).unwrap_err().to_string().contains("--force"));
    assert!(!folder.path("board.toml").exists() && folder.read("scenario.toml") == "mine");
    import(&files, &folder.path(""), true).unwrap();
    assert!(folder.read("scenario.toml").contains("motion"));
}

#[test]
fn every_bad_file_is_named_and_nothing_is_written() {
    let folder = Folder::new();
    let files = [
        folder.write("cut.xml", "<acrn-config>\n<vm>\n</acrn-config>"),
        folder.write(
            "deep.xml",
            format!("<?xml version=\"1.0\"?>{}", "<a b=\"/>\">".repeat(100_000)),
        ),
        folder.write(
            "entities.xml",
            "<!DOCTYPE a [<!ENTITY b \"c\">]><acrn-config><vm/></acrn-config>",
        ),
        folder.write("other.xml", "<html/>"),
    ];
    let errors = import(&files, &folder.path("out"), false).unwrap_err().to_string();
    assert_has(&errors, &["cut.xml:3:1", "limit of 64", "DTD", "not an ACRN board"]);
    let errors = import(&[ours("v1.xml"), ours("v3.xml")], &folder.path("out"), false)
        .unwrap_err()
        .to_string();
    assert_has(&errors, &["a second scenario"]);
    assert!(!folder.path("out").exists());
}

#[test]
fn encodings_do_not_change_the_result() {
    let folder = Folder::new();
    let text = fs::read_to_string(ours("v3.xml")).unwrap().replace("fast", "z\u{fc}gig");
    let declared = |encoding| {
        format!("<?xml version=\"1.0\" encoding=\"{encoding}\"?>\r\n{}", text.replace('\n', "\r\n"))
    };
    let utf16 = format!("\u{feff}{}", declared("UTF-16"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let latin1 = declared("ISO-8859-1").chars().map(|c| c as u8).collect();
    let results = [text.clone().into_bytes(), utf16, latin1].map(|bytes| {
        import(&[folder.write("in.xml", bytes)], &folder.path(""), true).unwrap();
        folder.read("scenario.toml")
    });
    assert!(results.iter().all(|result| *result == results[0] && result.contains("z\u{fc}gig")));
}

/// ACRN's own samples are not ours to ship. `ACRN_SAMPLES` names a folder with one folder for each board.
#[test]
#[ignore = "needs ACRN_SAMPLES"]
fn every_vm_of_acrns_samples_comes_across() {
    let folder = std::env::var_os("ACRN_SAMPLES").expect("ACRN_SAMPLES names no folder");
    let boards: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .flat_map(|board| fs::read_dir(board.unwrap().path()))
        .collect();
    assert!(!boards.is_empty(), "ACRN_SAMPLES holds no board's folder");
    for samples in boards {
        let read = |path: PathBuf| (fs::read_to_string(&path).unwrap(), path);
        let (boards, others): (Vec<_>, Vec<_>) = samples
            .map(|file| read(file.unwrap().path()))
            .partition(|(xml, _)| xml.contains("<BIOS_INFO"));
        for (xml, path) in &others {
            let named = xml
                .split_once(" scenario=\"")
                .and_then(|(_, rest)| rest.split_once('"'))
                .map(|(name, _)| path.with_file_name(format!("{name}.xml")));
            let scenario = named.filter(|scenario| scenario.exists()).unwrap_or(path.clone());
            let folder = Folder::new();
            let summary = import(
                &[path.clone(), scenario.clone(), boards[0].1.clone()],
                &folder.path(""),
                false,
            )
            .unwrap()
            .to_string();
            let count = fs::read_to_string(scenario).unwrap().matches("<vm id").count();
            assert!(
                count == 0 || folder.read("scenario.toml").matches("\n[[vm]]").count() == count,
                "{}",
                path.display()
            );
            for error in load(&folder.path("scenario.toml"), None).unwrap_err().errors() {
                // VxWorks is real-time on CPU 0 there, and one launch file lacks its scenario.
                let has_conflicts = count == 0 || path.to_string_lossy().contains("vxworks");
                assert!(
                    error.cause.contains("filled in")
                        || has_conflicts && summary.contains(&error.cause),
                    "{}: {error}",
                    path.display()
                );
            }
        }
    }
}
