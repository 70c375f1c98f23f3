//! Whatever one VM does, it does to itself alone.

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, on_both_backends};

on_both_backends!(
    a_crash_is_reported_and_stops_that_vm_alone,
    every_way_of_restarting_gives_a_clean_machine,
    a_raging_guest_neither_holds_its_cpu_nor_floods_the_log,
    a_guest_that_causes_message_after_message_is_rationed,
    the_error_handler_hears_of_every_failure_and_its_own_is_fatal,
);

/// A VM that answers on its console, which has the input, beside one more.
fn beside_a_witness(witness: &str, name: &str, settings: &str) -> String {
    format!(
        r#"version = 1
        [[vm]]
        name = "witness"
        memory = "8M"
        kernel = "guests/talk"
        {witness}
        [[vm]]
        name = "{name}"
        memory = "8M"
        kernel = "guests/{name}"
        {settings}"#
    )
}

fn a_crash_is_reported_and_stops_that_vm_alone(backend: Backend) {
    let scenario = beside_a_witness("cpus = [0]", "restart", "cpus = [1]");
    let mut run = Boot::new(backend, &scenario).start();
    run.expect(HYPERVISOR, "restart: crashed: triple fault");
    run.type_keys("alive\r\r");
    run.expect("witness", "alive (5 keys)");
    assert_eq!(run.status(), 1);
    let log = run.log(HYPERVISOR).to_lowercase();
    for part in ["rip", "rsp", "cr3", "0f 0b", "witness: powered off"] {
        assert!(log.contains(part), "no {part:?} in the log");
    }
    assert_eq!(run.log("restart"), "boot 0\n");
}

fn every_way_of_restarting_gives_a_clean_machine(backend: Backend) {
    let settings = r#"cpus = [1]
        on_crash = "restart"
        device = [{ type = "exit" }, { type = "watchdog" }]"#;
    let mut run = Boot::new(backend, &beside_a_witness("cpus = [0]", "restart", settings)).start();
    for reason in ["triple fault", "watchdog", "cannot emulate the instruction [d9, 00"] {
        run.expect(HYPERVISOR, reason);
    }
    run.expect(HYPERVISOR, "restart: exited with status 0");
    run.type_keys("\r");
    run.succeeds();
    assert_eq!(run.log(HYPERVISOR).matches("restart: restarting").count(), 5);
}

fn a_raging_guest_neither_holds_its_cpu_nor_floods_the_log(backend: Backend) {
    let shared = "cpus = [0]\nshare_cpus = true";
    let mut run = Boot::new(backend, &beside_a_witness(shared, "storm", shared)).start();
    run.expect("storm", "raging");
    for _ in 0..3 {
        run.type_keys("alive\r");
        run.expect("witness", "alive (5 keys)");
    }
    let log = run.log(HYPERVISOR);
    assert!(!log.contains("crashed"));
    assert!(log.lines().filter(|line| line.contains("storm")).count() <= 20);
}

fn a_guest_that_causes_message_after_message_is_rationed(backend: Backend) {
    const BURST: usize = 64;
    let scenario = r#"version = 1
        [[vm]]
        name = "service"
        kind = "service"
        cpus = [0]
        memory = "16M"
        kernel = "guests/busy_service"
        [[vm]]
        name = "tenant"
        kind = "post-launched"
        cpus = [0]
        memory = "4M""#;
    let mut run = Boot::new(backend, scenario).start();
    // The first message that passes after some were dropped comes with their number.
    let before = run.expect(HYPERVISOR, " messages suppressed\n");
    let suppressed: usize = before.rsplit(' ').next().unwrap().parse().unwrap();
    assert!(suppressed > 0);
    for message in ["no post-launched VM \"nobody\"", "tenant: destroyed"] {
        let count = before.matches(message).count();
        assert!((BURST / 2..2 * BURST).contains(&count), "{count} times {message:?}");
    }
}

fn the_error_handler_hears_of_every_failure_and_its_own_is_fatal(backend: Backend) {
    // "early" fails while the handler's much larger RAM is still being cleared.
    let scenario = r#"version = 1
        hypervisor.error_handler = { vm = "handler", page = 0xd000_0000, vector = 0xe0 }
        [[vm]]
        name = "handler"
        cpus = [0]
        memory = "128M"
        kernel = "guests/error_handler"
        cmdline = "page=0xd0000000"
        [[vm]]
        name = "early"
        cpus = [1]
        share_cpus = true
        memory = "4M"
        kernel = "guests/hello"
        cmdline = "status=7"
        device = [{ type = "exit" }]
        [[vm]]
        name = "late"
        cpus = [1]
        share_cpus = true
        memory = "4M"
        kernel = "guests/restart"
        cmdline = "pause_every=100 status=9"
        on_crash = "restart"
        device = [{ type = "exit" }, { type = "watchdog" }]"#;
    let mut run = Boot::new(backend, scenario).start();
    run.expect("handler", r#"kind 3 from 1 "early", bank 0, status 0x7"#);
    run.expect("late", "boot 0");
    run.focus(2);
    run.type_keys("g");
    for (kind, status) in [(1, 0), (2, 0), (1, 0), (3, 9)] {
        let record = format!(r#"{kind} from 2 "late", bank 0, status {status:#x}, address 0x0"#);
        assert_eq!(run.expect_line("handler", "kind "), record);
    }
    run.focus(0);
    run.type_keys("x");
    run.expect(HYPERVISOR, "fatal: handler handles errors, and has itself failed");
    assert_eq!(run.status(), 1);
}

#[test]
#[ignore = "takes several minutes"]
fn soak_a_thousand_restarts_leak_nothing_and_leave_linux_alone() {
    let scenario = r#"version = 1
        [[vm]]
        name = "linux"
        cpus = [0]
        memory = "256M"
        kernel = "builtin:debian"
        initrd = "builtin:busybox"
        cmdline = "console=ttyS0"
        [[vm]]
        name = "restart"
        cpus = [1]
        memory = "4M"
        kernel = "guests/restart"
        cmdline = "crashes=1100 pause_every=100"
        on_crash = "restart"
        device = [{ type = "exit" }]"#;
    let mut run = Boot::new(Backend::Svm, scenario).interactive().timeout(3600).start();
    run.shell("linux", "head -c 32m /dev/urandom >/tmp/data && md5sum /tmp/data >/tmp/sum");
    run.shell("linux", "(while :; do md5sum -c /tmp/sum; sleep 5; done >/tmp/verdicts 2>&1 &)");

    let mut usage = Vec::new();
    for boot in (0..=1100).step_by(100) {
        run.expect("restart", &format!("boot {boot}\n"));
        run.focus_hypervisor();
        run.type_keys("memory\r");
        usage.push(run.expect_line(HYPERVISOR, "heap in use "));
        run.focus(1);
        run.type_keys("g");
    }
    run.expect(HYPERVISOR, "restart: exited with status 0");
    // In the first hundred restarts, buffers grow to their working size.
    assert!(usage[1..].iter().all(|now| *now == usage[1]), "{usage:#?}");

    run.focus(0);
    let verdicts = run.shell("linux", "md5sum -c /tmp/sum && cat /tmp/verdicts");
    assert!(verdicts.lines().count() > 2);
    assert!(verdicts.lines().all(|line| line == "/tmp/data: OK"), "{verdicts}");
    run.type_keys("poweroff -f\r");
    run.succeeds();
}
