//! Boards without a serial port, whose screen is all that a user has.

use std::collections::BTreeSet;
use std::time::Duration;

use bulkhead_boot_tests::Backend::Svm;
use bulkhead_boot_tests::{Boot, Run, wait_for};
use font8x8::legacy::BASIC_LEGACY;

use crate::hello;
use crate::monitor::Monitor;

/// Waits until `look` finds `text`, and returns all that it saw.
fn await_seen(text: &str, mut look: impl FnMut() -> String) -> String {
    wait_for(text, || {
        // A look takes the emulator's time, so leave it some to get on.
        std::thread::sleep(Duration::from_millis(200));
        Some(look()).filter(|seen| seen.contains(text))
    })
}

pub fn await_text(monitor: &mut Monitor, text: &str) -> String {
    await_seen(text, || {
        let cells = monitor.dump(&format!("pmemsave 0xb8000 {}", 80 * 25 * 2));
        cells.iter().step_by(2).map(|&byte| char::from(byte)).collect()
    })
}

/// Reads the text in the top left of a screen dump, by the hypervisor's font.
fn recognize(ppm: &[u8]) -> String {
    const ROWS: usize = 14;
    const COLUMNS: usize = 40;
    let mut parts = ppm.splitn(4, |&byte| byte == b'\n');
    let size = std::str::from_utf8(parts.nth(1).unwrap()).unwrap();
    let width: usize = size.split(' ').next().unwrap().parse().unwrap();
    let rows = parts.nth(1).unwrap().chunks_exact(3 * width * 16).take(ROWS);
    let character = |row: &[u8], left: usize| {
        let dot = |x, y: usize| u8::from(row[3 * (2 * y * width + left + x)] != 0) << x;
        let glyph: [u8; 8] = std::array::from_fn(|y| (0..8).map(|x| dot(x, y)).sum());
        (b' '..=b'~').find(|&byte| BASIC_LEGACY[usize::from(byte)] == glyph).map_or('?', char::from)
    };
    rows.flat_map(|row| (0..COLUMNS.min(width / 8)).map(move |column| character(row, 8 * column)))
        .collect()
}

#[test]
fn the_boot_report_and_a_fatal_error_reach_the_vga_screen() {
    let (boot, mut monitor) =
        Monitor::attach(hello(Svm, "0", "--no-com1", &["-cpu", "qemu64,-svm"]));
    let _run = boot.start();
    let screen = await_text(&mut monitor, "end of run, status 1");
    for text in ["Bulkhead 0.", "no serial console", "error: this CPU"] {
        assert!(screen.contains(text), "{text:?} is not in {screen}");
    }
}

#[test]
fn the_boot_report_reaches_the_uefi_framebuffer() {
    let (boot, mut monitor) = Monitor::attach(hello(Svm, "0", "--no-com1 --firmware uefi", &[]));
    let _run = boot.start();
    let screen = await_seen("end of run, status 0", || recognize(&monitor.dump("screendump")));
    assert!(screen.contains("[bulkhead] RAM: "), "{screen}");
}

/// Runs `script` in a Service VM, and waits until the hypervisor has turned the board off.
fn after_service_vm(firmware: &str, script: &str) -> (Run, Monitor) {
    let scenario = r#"
        version = 1
        hypervisor.when_stopped = "power-off"
        [[vm]]
        name = "service"
        kind = "service"
        memory = "192M"
        kernel = "builtin:debian"
        initrd = "builtin:busybox"
        cmdline = "console=tty0 quiet"
    "#;
    let boot =
        Boot::new(Svm, scenario).overlay("etc/bulkhead.d/screen", format!("#!/bin/sh\n{script}"));
    let boot =
        boot.options(["--no-com1", "--firmware", firmware]).emulator_options(["-no-shutdown"]);
    let (boot, mut monitor) = Monitor::attach(boot);
    let run = boot.start();
    await_seen("(shutdown)", || monitor.ask("info status"));
    (run, monitor)
}

#[test]
#[ignore = "boots Debian's kernel"]
fn soak_the_service_vms_linux_goes_on_in_vga_text_and_the_hypervisor_no_longer_draws() {
    let (_run, mut monitor) = after_service_vm("bios", "seq 500; echo hello from the Service VM");
    let cells = monitor.dump("pmemsave 0xb8000 0x8000");
    let text = String::from_iter(cells.iter().step_by(2).map(|&byte| char::from(byte)));
    let words = Vec::from_iter(text.split_whitespace()).join(" ");
    assert!(words.contains("498 499 500 hello from the Service VM"), "{words}");
    assert!(!words.contains("end of run"), "{words}");
}

#[test]
#[ignore = "boots Debian's kernel"]
fn soak_the_service_vms_linux_goes_on_in_the_uefi_framebuffer() {
    // This fills the console with red, and leaves the cursor in its last row.
    let (_run, mut monitor) = after_service_vm("uefi", r"printf '\033[41m\033[2J\033[999H'");
    let dump = monitor.dump("screendump");
    let pixels = dump.splitn(4, |&byte| byte == b'\n').last().unwrap();
    let upper_half = pixels.chunks_exact(3).take(pixels.len() / 6);
    assert_eq!(BTreeSet::from_iter(upper_half), [&[0xaa, 0, 0][..]].into());
}
