//! The configurator in a real browser.

use std::path::Path;

use bulkhead_browser::Browser;
use bulkhead_config::load;
use bulkhead_scenario::{Scenario, Size};

use crate::support::{BOARD, Folder, serve};

const COMMENTED: &str = r#"# The plant's controller.
version = 1
board = "board.toml"

# Keep this one first.
[[vm]]
memory = "256M"   # measured in May
name = "panel"
cpus = [0]
kernel = "builtin:debian"

[[vm]]
name = "logger"
cpus = [1]
memory = "128M"
kernel = "builtin:debian"

[[serial_link]]
ends = [{ vm = "panel", port = 0x2f8 }, { vm = "logger", port = 0x2f8 }] # the old cable
"#;

fn saved(folder: &Folder) -> Scenario {
    load(&folder.path("scenario.toml"), None).unwrap().scenario
}

/// Browsers are slow to start, so one serves all of these.
#[test]
fn the_page_works_in_chromium() {
    let folder = Folder::new();
    folder.write("board.toml", BOARD);
    let mut browser = Browser::open(&serve(&folder));
    a_reference_scenario_is_fitted_and_its_parts_are_reassigned_by_clicking(&mut browser, &folder);
    the_buttons_write_scripts_build_and_show_live_consoles(&mut browser, &folder);
    a_change_on_disk_is_noticed_and_never_lost(&mut browser, &folder);
    errors_appear_beside_the_field_and_undo_takes_one_step(&mut browser, &folder);
    the_keyboard_alone_is_enough(&mut browser, &folder);
    names_and_command_lines_stay_text(&mut browser);
    every_form_can_add_its_tables(&mut browser);
    acrn_files_are_imported(&mut browser, &folder);
}

fn a_reference_scenario_is_fitted_and_its_parts_are_reassigned_by_clicking(
    browser: &mut Browser,
    folder: &Folder,
) {
    assert!(browser.text("screen").contains("Test Systems TS-6"));
    browser.screenshot("start");
    browser.click("template-hybrid");
    assert_eq!(browser.text("verdict"), "Valid");
    browser.assign("cpu-4", "Give to guest");
    browser.assign("cpu-3", "Share with guest");
    assert!(browser.text("problem-list").contains("mixes performance and efficiency cores"));
    browser.press("Control+z");
    browser.assign("pci-00:03.0", "Give to guest");
    browser.assign("pci-00:03.0", "Give to safety");
    browser.assign("memory-left", "Give 256 MiB to safety");
    browser.assign("range-0x100000000", "Place safety here");
    browser.assign("l3-way-11", "Give to safety");
    browser.assign("l3-way-8", "Give to safety");
    browser.click("go-vm.2");
    browser.click("save");
    browser.screenshot("configure");

    let [service, guest, safety] = saved(folder).vms.try_into().unwrap();
    assert_eq!([&service.cpus[..], &guest.cpus, &safety.cpus], [&[0, 1, 2, 3][..], &[4], &[5]]);
    assert_eq!((guest.passthrough.pci.len(), safety.passthrough.pci[0].address.device()), (0, 3));
    assert_eq!((safety.memory, safety.host_address), (Some(Size::mib(768)), Some(1 << 32)));
    assert_eq!(
        [service, guest, safety].map(|vm| vm.cache[0].l3_mask),
        [Some(0xff), Some(0xff), Some(0xf00)]
    );
}

fn the_buttons_write_scripts_build_and_show_live_consoles(browser: &mut Browser, folder: &Folder) {
    browser.click("scripts");
    assert!(folder.read("launch-guest.sh").contains("bulkhead-dm"));
    browser.click("dismiss");
    browser.click("image");
    browser.wait_for_text("job", "Built scenario.iso");
    assert!(browser.text("messages").starts_with("image -o /"));
    browser.click("run");
    browser.wait_for_text("console-service", "<b>booted</b>");
    browser.fill("keys-guest", "uname");
    browser.press("Enter");
    browser.wait_for_text("console-service", "\u{1}1uname");
    browser.screenshot("consoles");
    browser.click("stop");
    browser.wait_for_text("job", "Stopped");
}

fn a_change_on_disk_is_noticed_and_never_lost(browser: &mut Browser, folder: &Folder) {
    folder.write("scenario.toml", "version = 1 # from an editor\n");
    browser.click("save");
    assert!(browser.text("notices").contains("Nothing was saved"));
    assert_eq!(folder.read("scenario.toml"), "version = 1 # from an editor\n");
    browser.click("overwrite");
    assert_eq!(saved(folder).vms.len(), 3);

    folder.write("scenario.toml", COMMENTED);
    browser.wait_for_text("notices", "has changed on disk");
    browser.click("reload");
    assert!(browser.text("go-vm.0").contains("panel"));
}

fn errors_appear_beside_the_field_and_undo_takes_one_step(browser: &mut Browser, folder: &Folder) {
    browser.click("go-vm.0");
    browser.fill("vm.0.memory", "lots");
    assert!(browser.text("problems:vm.0.memory").contains("is not a size"));
    browser.fill("vm.0.cpus", "0-1");
    browser.click("problem-1");
    assert_eq!(browser.focus(), "vm.1.cpus");
    assert!(browser.text("problems:vm.1.cpus").contains("CPU 1 is given to both"));
    browser.screenshot("errors");
    browser.click("undo");
    browser.click("undo");
    assert_eq!(browser.text("saved"), "saved");
    browser.press("Control+Shift+z");
    assert_eq!(browser.text("verdict"), "1 error");
    browser.press("Control+z");

    browser.click("go-vm.0");
    browser.fill("vm.0.memory", "1G");
    browser.fill("vm.0.name", "logger2");
    browser.press("Control+s");
    assert_eq!(
        folder.read("scenario.toml"),
        COMMENTED.replace("256M", "1G").replace("panel", "logger2")
    );
}

fn the_keyboard_alone_is_enough(browser: &mut Browser, folder: &Folder) {
    let mut tab_to = |id: &str, key: &str, then: &[&str]| {
        let is_reached = (0..200).any(|_| {
            browser.press(key);
            browser.focus() == id
        });
        assert!(is_reached, "{id} cannot be reached");
        then.iter().for_each(|key| browser.press(key));
        browser.focus()
    };
    assert_eq!(
        tab_to("cpu-2", "Shift+Tab", &["Enter", "Escape", "Enter", "ArrowDown", "Enter"]),
        "cpu-2"
    );
    tab_to("save", "Shift+Tab", &["Enter"]);
    assert_eq!(saved(folder).vms[1].cpus, [1, 2]);
}

fn names_and_command_lines_stay_text(browser: &mut Browser) {
    let markup = "<i id=x>\"'";
    browser.fill("vm.0.cmdline", markup);
    browser.fill("vm.0.name", markup);
    for place in ["go-vm.0", "cpu-0", "form-title"] {
        assert!(browser.text(place).contains(markup), "{place}");
    }
    assert!(browser.evaluate("document.getElementById('x')").is_null());
    browser.press("Control+z");
    assert_eq!(browser.text("vm.0.cmdline"), markup);
}

fn every_form_can_add_its_tables(browser: &mut Browser) {
    browser.click("add-vm");
    browser.click("group:Emulated devices");
    browser.click("add:vm.2.device");
    browser.fill("vm.2.device.0.port", "0x2e0");
    browser.click("go-links");
    browser.click("add:shared_memory");
    browser.fill("shared_memory.0.name", "ring");
    browser.screenshot("links");
    browser.click("go-emulator");
    browser.click("emulator.iommu");
    browser.click("go-hypervisor");
    browser.click("hypervisor.mitigations");
    ["Escape", "ArrowDown"].into_iter().for_each(|key| browser.press(key));
    browser.screenshot("hypervisor");
    browser.click("go-vm.1");
    browser.click("remove-vm");
    assert_eq!(browser.text("verdict"), "Valid");
    browser.click("go-file");
    browser.screenshot("file");
    let text = browser.text("text");
    for line in [
        "[[vm.device]]\ntype = \"null\"\nport = 0x2e0",
        "peers = [{ vm = \"logger2\" }]",
        "iommu = true",
        "mitigations = \"off\"",
    ] {
        assert!(text.contains(line), "no {line:?} in\n{text}");
    }
    assert!(!text.contains("serial_link"));
    browser.fill("text", "[[vm");
    assert!(browser.text("problem-list").contains("not valid TOML"));
}

fn acrn_files_are_imported(browser: &mut Browser, folder: &Folder) {
    let acrn = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/all/acrn");
    browser.click("go-start");
    browser.choose_files("pick-scenario-input", &[&acrn.join("v3.xml"), &acrn.join("board.xml")]);
    browser.wait_for_text("notices", "OVMF");
    assert!(browser.text("screen").contains("Example Boards EB-4"));
    browser.screenshot("import");
    assert_eq!(folder.read("board.toml"), BOARD);
    browser.click("go-start");
    browser.click("board-1");
    assert!(browser.text("screen").contains("Test Systems TS-6"));
}
