//! QEMU's threads race with each other, so `bulkhead run` uses one unless it is asked for more.

use std::fs;

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, WITHOUT_X2APIC};

#[test]
fn a_guest_that_runs_fxrstor_does_not_crash_a_vm_on_cpu_0() {
    let scenario = r#"version = 1
        [[vm]]
        name = "victim"
        cpus = [0]
        memory = "8M"
        kernel = "guests/fxrstor"
        cmdline = "exits=100000"
        device = [{ type = "exit" }]
        [[vm]]
        name = "restorer"
        cpus = [1]
        memory = "8M"
        kernel = "guests/fxrstor""#;
    let mut run = Boot::new(Backend::Svm, scenario).start();
    run.expect("restorer", "restoring");
    run.expect("victim", "waiting");
    run.expect(HYPERVISOR, "victim: started");
    run.type_keys("g");
    assert_eq!(run.expect_line(HYPERVISOR, "victim: "), "exited with status 0");
    run.focus(1);
    run.type_keys("q");
    run.succeeds();
}

#[test]
fn cpus_get_a_thread_each_only_on_request() {
    let cases: [(&[&str], &[&str], usize); 6] = [
        (&[], &[], 1),
        (&["--parallel"], &[], 2),
        (&[], &["-accel", "tcg,thread=multi"], 2),
        (&[], &["-accel", "tcg"], 1),
        (&[], &["-icount", "shift=0"], 1),
        (&[], &["-icount", "shift=0", "-accel", "tcg,thread=multi"], 1),
    ];
    for (options, extra, expected) in cases {
        let boot = Boot::guest(Backend::Svm, "talk").options(["--cpus", "2"]).options(options);
        let id_file = boot.path("qemu.pid");
        let boot = boot.emulator_options([
            "-cpu",
            WITHOUT_X2APIC,
            "-name",
            "debug-threads=on",
            "-pidfile",
        ]);
        let mut run = boot.emulator_options([id_file.display()]).emulator_options(extra).start();
        run.expect("talk", "say: ");
        let qemu = fs::read_to_string(id_file).unwrap();
        let threads = fs::read_dir(format!("/proc/{}/task", qemu.trim())).unwrap();
        let names = threads.flat_map(|thread| fs::read_to_string(thread?.path().join("comm")));
        let count = names.filter(|name| name.contains("/TCG")).count();
        assert_eq!(count, expected, "with {options:?} and {extra:?}");
    }
}

/// QEMU would deliver the first again when its thread next turns to the other CPU.
#[test]
fn an_interrupt_that_comes_while_another_waits_is_delivered_once() {
    let scenario = r#"version = 1
        [[vm]]
        name = "guest"
        cpus = [1]
        memory = "8M"
        kernel = "guests/two_at_once"
        device = [{ type = "exit" }, { type = "irq-lines" }]"#;
    Boot::new(Backend::Svm, scenario).succeeds().expect("guest", "checks passed, 0 failed");
}
