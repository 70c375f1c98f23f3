//! Unmodified Linux as a guest, with nothing but `console=ttyS0` on its command line.

use std::process::Command;

use bulkhead_boot_tests::{
    Backend, Boot, HYPERVISOR, LACKS_CPPC, Machine, Overlay, Run, on_both_backends, output_of,
};

fn linux_vm(name: &str, kernel: &str, cpus: &[usize], memory: &str) -> String {
    format!(
        r#"
        [[vm]]
        name = "{name}"
        cpus = {cpus:?}
        memory = "{memory}"
        kernel = "builtin:{kernel}"
        initrd = "builtin:busybox"
        cmdline = "console=ttyS0"
        "#
    )
}

fn three_cpus_and_one() -> Boot {
    let wide = linux_vm("wide", "debian", &[0, 2, 3], "256M");
    let narrow = linux_vm("narrow", "debian", &[1], "192M");
    Boot::new(Backend::Svm, &format!("version = 1{wide}{narrow}"))
}

fn field<'a>(report: &'a str, name: &str) -> &'a str {
    let value = report.split_once(&format!("{name}: "));
    let value = value.unwrap_or_else(|| panic!("the report has no {name:?}"));
    value.1.lines().next().unwrap()
}

/// Checks what the `report` command of `builtin:busybox` printed.
#[track_caller]
fn assert_healthy(backend: Backend, report: &str, cpus: usize) {
    assert!(field(report, "kernel").ends_with("command line 'console=ttyS0'"));
    assert_eq!(field(report, "cpus"), cpus.to_string());

    // QEMU's clock runs on while its threads wait for a busy workstation, and Linux notices the
    // gap. In Bochs time is a count of instructions, so nothing is excused there.
    let is_excused =
        |line: &str| backend == Backend::Svm && line.contains("hrtimer: interrupt took");
    // Bochs' Ryzen really lacks the microcode that Linux asks for.
    let is_about_srso = |line: &str| {
        backend.machine() == Machine::BochsSvm && line.contains("Speculative Return Stack Overflow")
    };
    let lines = report.lines().filter(|line| !is_about_srso(line));
    for line in lines.filter(|line| line.starts_with("kernel log")) {
        assert!(
            line == "kernel log: clean" || line.contains(LACKS_CPPC) || is_excused(line),
            "{line}"
        );
    }
    assert_ne!(field(report, "kernel log"), "");
    let slept = field(report, "sleep 2").split(' ').nth(1).unwrap();
    let slept: f64 = slept.parse().unwrap();
    assert!(slept >= 2.0 && (slept < 2.1 || backend == Backend::Svm));

    // Emulated time is not real time, so this asks for the right hour and not the right second.
    let seconds = |date: &str| -> u64 {
        let seconds = output_of(Command::new("date").args(["-u", "+%s", "-d", date]));
        seconds.trim().parse().unwrap()
    };
    let date: Vec<_> = field(report, "hwclock").split_whitespace().collect();
    assert!(seconds(&date[..5].join(" ")).abs_diff(seconds("now")) < 3600);
}

on_both_backends!(two_debian_kernels_run_side_by_side);
fn two_debian_kernels_run_side_by_side(backend: Backend) {
    let run = Boot::config(backend, "partition.toml").timeout(1500).succeeds();
    for vm in ["left", "right"] {
        assert_healthy(backend, &run.log(vm), 1);
        assert!(run.log(HYPERVISOR).contains(&format!("{vm}: powered off")));
    }
}

#[test]
fn three_cpus_and_one_boot_from_uefi() {
    let run = three_cpus_and_one().options(["--firmware", "uefi"]).succeeds();
    assert_healthy(Backend::Svm, &run.log("wide"), 3);
    assert_healthy(Backend::Svm, &run.log("narrow"), 1);
}

fn unplug_and_replug(run: &mut Run, vm: &str, last_cpu: usize) {
    let online = format!("/sys/devices/system/cpu/cpu{last_cpu}/online");
    let count = run.shell(vm, &format!("echo 0 >{online} && nproc"));
    assert_eq!(count.lines().last(), Some(&*last_cpu.to_string()));
    run.shell(vm, &format!("echo 1 >{online}"));
    run.shell(vm, &format!("taskset -c {last_cpu} true"));
}

#[test]
fn three_cpus_and_one_give_shells_with_a_clock_and_a_power_switch_each() {
    let overlay = Overlay::default();
    overlay.program(env!("CARGO_BIN_EXE_rtc-check"));
    let boot = three_cpus_and_one().with_overlay(overlay).interactive();
    let mut run = boot.options(["--firmware", "bios"]).start();

    run.focus(1);
    assert_healthy(Backend::Svm, &run.shell("narrow", "report"), 1);
    run.shell("narrow", "rtc-check");
    assert!(run.shell("narrow", "hwclock -u").contains("2032"));
    run.type_keys("poweroff -f\r");
    run.expect(HYPERVISOR, "narrow: powered off");

    run.focus(0);
    unplug_and_replug(&mut run, "wide", 2);
    let cores = run.shell("wide", "cat /sys/bus/cpu/devices/*/topology/core_id");
    assert_eq!(cores, "0\n1\n2\n");
    assert_healthy(Backend::Svm, &run.shell("wide", "report"), 3);
    run.type_keys("exit\r");
    run.succeeds();
}

#[test]
#[ignore = "Linux in Bochs takes a minute"]
fn soak_two_cpus_run_on_vmx_with_synchronized_counters() {
    let scenario = format!("version = 1{}", linux_vm("smp", "lean", &[0, 1], "128M"));
    let boot = Boot::new(Backend::Vmx, &scenario).interactive();
    let mut run = boot.timeout(900).start();
    run.focus(0);
    unplug_and_replug(&mut run, "smp", 1);
    let report = run.shell("smp", "report");
    assert_healthy(Backend::Vmx, &report, 2);
    assert_eq!(field(&report, "clocksource"), "tsc");
    run.type_keys("exit\r");
    run.succeeds();
}

#[test]
fn ram_above_4_gib_holds_what_linux_writes() {
    let scenario = format!("version = 1{}", linux_vm("large", "lean", &[0], "2112M"));
    // Linux takes pages from its highest zone first.
    let script = "grep '^100000000-103ffffff : System RAM' /proc/iomem
        cp /bin/busybox /tmp/copy
        cmp /bin/busybox /tmp/copy";
    let boot = Boot::new(Backend::Svm, &scenario).with_overlay(Overlay::running(script));
    assert_healthy(Backend::Svm, &boot.succeeds().log("large"), 1);
}
