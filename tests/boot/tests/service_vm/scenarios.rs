//! The scenarios that ship, and virtio between their VMs.

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, LACKS_CPPC, Run};

#[track_caller]
fn expect_clean_linux(run: &mut Run, vm: &str, cpus: usize) {
    run.expect(vm, &format!("cpus: {cpus}\n"));
    let warning = run.expect_line(vm, "kernel log: ");
    assert!(warning == "clean" || warning.contains(LACKS_CPPC), "in {vm}: {warning}");
    let log = run.log(vm);
    let mut warnings = log.lines().filter(|line| line.starts_with("kernel log: <"));
    assert!(warnings.all(|line| line.contains(LACKS_CPPC)), "in {vm}:\n{log}");
}

#[test]
#[ignore = "boots several kernels"]
fn soak_a_launched_debian_keeps_its_disk_across_a_reboot_and_sends_100_mb() {
    let mut run = Boot::config(Backend::Svm, "sdc.toml")
        .overlay("etc/bulkhead.d/10-virtio", include_str!("virtio.sh"))
        .timeout(1800)
        .succeeds();
    expect_clean_linux(&mut run, "service", 1);
    expect_clean_linux(&mut run, "cockpit", 1);
    let written = run.expect_line("cockpit", "written: ");
    expect_clean_linux(&mut run, "cockpit", 1);
    assert_eq!(run.expect_line("cockpit", "read back: "), written);
    assert_eq!(run.expect_line("cockpit", "random bytes: "), "64");

    let offered = run.expect_line("service", "offered: ");
    assert_eq!(run.expect_line("cockpit", "downloaded: "), offered);
    let sent = run.expect_line("cockpit", "sent: ");
    assert_eq!(run.expect_line("service", "received: "), sent);
    let bytes = run.expect_line("cockpit", "bytes through the card: ");
    assert!(bytes.parse::<u64>().unwrap() > 100_000_000);
}

#[test]
#[ignore = "boots several kernels"]
fn soak_three_launched_linuxes_share_two_cpus_with_the_service_vm() {
    let mut run = Boot::config(Backend::Svm, "sdc2.toml").timeout(1200).succeeds();
    // Their logs may tell of the waits for a CPU, which an emulator makes long.
    for (vm, cpus) in [("cluster", 1), ("infotainment", 2), ("rear-seat", 1)] {
        run.expect(vm, &format!("cpus: {cpus}\n"));
        run.expect(vm, "sleep 2: took");
    }
}

#[test]
#[ignore = "boots several kernels"]
fn soak_a_safety_vm_runs_beside_the_service_vm_and_its_guest() {
    let mut run = Boot::config(Backend::Svm, "hybrid.toml").timeout(1200).succeeds();
    for vm in ["safety", "service", "display"] {
        expect_clean_linux(&mut run, vm, 1);
    }
}

#[test]
#[ignore = "takes minutes in Bochs"]
fn soak_the_service_vm_launches_debian_on_vmx() {
    let mut run = Boot::config(Backend::Vmx, "sdc.toml").timeout(3000).succeeds();
    // The Service VM sees the board's own PCI, and Linux warns of every board without ECAM.
    let warning = run.expect_line("service", "kernel log: ");
    assert!(warning.contains("fail to add MMCONFIG information"), "{warning}");
    assert_eq!(run.log("service").matches("kernel log: ").count(), 1);
    expect_clean_linux(&mut run, "cockpit", 1);
    run.expect(HYPERVISOR, "cockpit: powered off");
}
