//! Small guests check the machine from inside.

use std::process::Command;

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, on_both_backends};

on_both_backends!(
    memory_and_devices_behave_as_on_a_pc,
    local_apics_work_in_both_modes,
    consoles_share_one_port_without_loss_or_stalls,
);

fn date(day: &str) -> String {
    let date = Command::new("date").args(["--utc", "+%Y%m%d", "--date", day]).output().unwrap();
    String::from_utf8(date.stdout).unwrap().trim().to_owned()
}

fn memory_and_devices_behave_as_on_a_pc(backend: Backend) {
    let (today, tomorrow) = (date("today"), date("tomorrow"));
    let scenario = format!(
        r#"version = 1
        [[vm]]
        name = "pc"
        cpus = [0]
        memory = "8M"
        kernel = "guests/pc"
        cmdline = "ram=0x800000 today={today} tomorrow={tomorrow}"
        module = [{{ file = "note", cmdline = "a note" }}]
        device = [
            {{ type = "exit", port = 0xf4 }},
            {{ type = "zero", mmio = 0xd000_0000, size = "4K" }},
            {{ type = "null", port = 0x2e0, size = 4 }},
            {{ type = "irq-lines" }},
            {{ type = "uart", com = 2, far_end = "null" }},
            {{ type = "uart", com = 3, far_end = "zero" }},
            {{ type = "uart", com = 4 }},
        ]"#
    );
    let mut run = Boot::new(backend, &scenario).file("note", "for the guest").succeeds();
    run.expect("pc", "checks passed, 0 failed");
}

fn local_apics_work_in_both_modes(backend: Backend) {
    let scenario = r#"version = 1
        [[vm]]
        name = "apic"
        cpus = [0, 1]
        memory = "8M"
        kernel = "guests/apic"
        device = [{ type = "exit" }]"#;
    Boot::new(backend, scenario).parallel().succeeds().expect("apic", "checks passed, 0 failed");
}

fn consoles_share_one_port_without_loss_or_stalls(backend: Backend) {
    // More than the console's queue and the UART's backlog hold together.
    const LINES: usize = 270;
    let scenario = format!(
        r#"version = 1
        vm = [
            {{ name = "quiet", cpus = [0], memory = "8M", kernel = "guests/talk" }},
            {{ name = "loud", cpus = [1], memory = "8M", kernel = "guests/talk", cmdline = "lines={LINES}" }},
        ]"#
    );
    let mut run = Boot::new(backend, &scenario).parallel().start();
    run.expect("loud", "line 0 ");
    // An unfinished line gets through, and so do the two bytes that mean something to the multiplexer.
    run.expect("quiet", "say: ");
    run.type_keys("more than one FIFO holds \x1f \x01\x01\r");
    assert_eq!(run.expect("quiet", "\nsay: "), "more than one FIFO holds \x1f \x01 (28 keys)");

    run.type_keys("\x01nq");
    run.expect(HYPERVISOR, "loud: powered off");
    run.focus(0);
    run.type_keys("\r");
    run.succeeds();

    let log = run.log("loud");
    let lines: Vec<_> = log.lines().take_while(|line| !line.contains("checks passed")).collect();
    assert!(lines.len() >= LINES);
    for (number, line) in lines.iter().enumerate() {
        assert_eq!(*line, format!("line {number} of a guest that has a great deal to say"));
    }
}
