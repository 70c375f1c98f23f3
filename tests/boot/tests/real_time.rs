//! A control loop that has its CPU's real APIC. That takes an x2APIC, which QEMU 7.2 lacks.

use bulkhead_boot_tests::{
    Backend, Boot, HYPERVISOR, Machine, Place, Run, WITHOUT_X2APIC, nested, on_machines,
};

const LOOP_AND_NEIGHBOUR: &str = r#"
    version = 1
    shared_memory = [{ name = "sync", size = "4K", peers = [{ vm = "control" }, { vm = "neighbour" }] }]

    [[vm]]
    name = "neighbour"
    cpus = [0]
    memory = "16M"
    kernel = "guests/real_time"
    on_crash = "restart"

    [[vm]]
    name = "control"
    cpus = [1]
    memory = "16M"
    kernel = "guests/real_time"
    flags = ["real-time", "lapic-passthrough"]
    passthrough = { ports = [{ port = 0x2f8, count = 8 }], interrupt = [{ irq = 3 }] }
"#;

/// Reads the hypervisor's count of the loop's exits, and then lets the neighbour go on.
fn exits_when(run: &mut Run, message: &str) -> u64 {
    run.expect("neighbour", message);
    run.focus_hypervisor();
    run.type_keys("vm_exits control\r");
    run.expect(HYPERVISOR, "VCPU0");
    let table = run.expect(HYPERVISOR, "failure");
    run.focus(0);
    run.type_keys("\r");
    let counts = table.split_whitespace();
    counts.filter_map(|word| word.parse::<u64>().ok()).sum()
}

#[test]
fn ten_thousand_periods_take_no_exit_beside_a_neighbour_that_storms_and_crashes() {
    let boot = Boot::new(Backend::Vmx, LOOP_AND_NEIGHBOUR);
    let mut run = boot.emulator_options(["com2: enabled=1"]).start();
    let before = exits_when(&mut run, "the loop is ready");
    run.expect("neighbour", "IPIs from the other VM: 0\n");
    run.expect(HYPERVISOR, "neighbour: crashed");
    let after = exits_when(&mut run, "the loop is done");
    assert!(before > 0, "setting up takes exits");
    assert_eq!(after - before, 0);
    let arming = run.expect_line("control", "ticks to arm the timer: ");
    assert!(arming.parse::<u32>().unwrap() <= 25, "{arming}");
    // At worst its own handlers for a doorbell and a device run first.
    let worst = run.expect_line("control", "worst wake-up latency in ticks: ");
    assert!(worst.parse::<u32>().unwrap() <= 200, "it once woke {worst} instructions late");
    run.succeeds();
}

#[test]
fn a_board_that_cannot_lend_its_apics_says_so_and_still_runs_the_guest() {
    let scenario = r#"
        version = 1
        [[vm]]
        name = "control"
        cpus = [1]
        memory = "16M"
        kernel = "guests/hello"
        flags = ["real-time", "lapic-passthrough"]
    "#;
    let boot = Boot::new(Backend::Svm, scenario);
    let mut run = boot.emulator_options(["-cpu", WITHOUT_X2APIC]).succeeds();
    run.expect(HYPERVISOR, "control: lapic-passthrough is off");
}

/// A Service VM that may launch `control` on CPU 1. These keys end that VM's table.
fn launching_control(keys: &str) -> String {
    format!(
        r#"
        version = 1
        [[vm]]
        name = "service"
        kind = "service"
        cpus = [0]
        memory = "256M"
        kernel = "builtin:lean"
        initrd = "builtin:busybox"
        cmdline = "console=ttyS0 quiet"

        [[vm]]
        name = "control"
        kind = "post-launched"
        cpus = [1]
        {keys}"#
    )
}

#[test]
fn a_launched_vm_takes_the_real_apic_and_leaves_it_fit_for_the_next() {
    let scenario = launching_control(
        r#"memory = "16M"
        kernel = "guests/real_time"
        autostart = false"#,
    );
    let launches =
        "#!/bin/sh -e\nbulkhead-dm --lapic_pt control\nbulkhead-dm control\npoweroff -f\n";
    let boot = Boot::new(Backend::Vmx, &scenario).overlay("etc/bulkhead.d/10-launch", launches);
    let mut run = boot.succeeds();
    let [real, emulated] = [(); 2]
        .map(|()| run.expect_line("control", "ticks to arm the timer: ").parse::<u32>().unwrap());
    assert!(real <= 25 && emulated > 25, "{real} with the real APIC, {emulated} without");
}

#[track_caller]
fn launch_real_time_linux(place: impl Into<Place>) -> Run {
    let scenario = launching_control(
        r#"memory = "96M"
        kernel = "builtin:lean"
        initrd = "builtin:busybox"
        cmdline = "console=ttyS0"
        flags = ["real-time", "lapic-passthrough"]"#,
    );
    let mut boot = Boot::new(place, &scenario).timeout(1800);
    if boot.machine() == Machine::KvmVmx {
        boot = boot.emulator_options(nested::ON_TWO_CPUS);
    }
    let mut run = boot.succeeds();
    run.expect("control", "sleep 2: took");
    assert_eq!(run.expect_line("control", "kernel log: "), "clean");
    run
}

#[test]
fn a_launched_real_time_linux_needs_no_interrupt_from_its_device_model() {
    launch_real_time_linux(Backend::Svm);
}

on_machines!(a_launched_real_time_linux_runs_on_the_real_apic:
    #[ignore = "takes a minute in Bochs"]
    soak_bochs = Bochs,
    // Linux' driver makes its hypercalls from read-only code, which this KVM tries to rewrite.
    #[ignore = "Linux runs two levels below an emulator"]
    soak_kvm_svm = KvmSvm,
    #[ignore = "Linux runs two levels below an emulator"]
    soak_kvm_vmx = KvmVmx,
);
fn a_launched_real_time_linux_runs_on_the_real_apic(machine: Machine) {
    let run = launch_real_time_linux(machine);
    assert!(run.log("control").contains("x2apic enabled"));
    assert!(!run.log(HYPERVISOR).contains("lapic-passthrough is off"));
}

/// QEMU 10's APIC has none, like those of Zen 2 to 4.
#[test]
fn linux_runs_on_a_real_apic_without_a_tsc_deadline() {
    let scenario = r#"
        version = 1
        [[vm]]
        name = "control"
        cpus = [1]
        memory = "96M"
        kernel = "builtin:lean"
        initrd = "builtin:busybox"
        cmdline = "console=ttyS0"
        flags = ["real-time", "lapic-passthrough"]"#;
    let mut run = Boot::new(Machine::Qemu10, scenario).succeeds();
    assert!(!run.log(HYPERVISOR).contains("lapic-passthrough is off"));
    assert!(!run.log("control").contains("TSC deadline timer available"));
    run.expect("control", "x2apic enabled");
    run.expect("control", "sleep 2: took");
}
