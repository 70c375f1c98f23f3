//! Back ends, firmware, Multiboot versions, media, CPU counts and RAM sizes.

use bulkhead_boot_tests::Backend::{self, Svm, Vmx};
use bulkhead_boot_tests::{Machine, Run};

use crate::{ends, figure, hello};

/// The guest runs on the last CPU, and the hypervisor finds every CPU and nearly all the RAM.
fn boots(backend: Backend, way: &str, cpus: usize, mib: u64) -> Run {
    let options = format!("{way} --cpus {cpus} --memory {mib}M");
    let boot = hello(backend, &(cpus - 1).to_string(), &options, &[]);
    // That model's CPUID announces a frequency that it does not run at, and an HWP that it lacks.
    let deserved: &[_] = match boot.machine() {
        Machine::Bochs3 => &["puts the TSC at 2200000000 Hz", "in MSR 0x770"],
        _ => &[],
    };
    let run = ends(boot.start(), 0, &[&format!("\n{cpus} x ")]);
    let output = run.output();
    for warning in output.lines().filter(|line| line.contains("] warning")) {
        assert!(deserved.iter().any(|words| warning.contains(words)), "{warning}");
    }
    assert!((mib - 16..=mib).contains(&figure(&run, "RAM: ")));
    run
}

#[test]
fn qemu_loads_the_file_itself_on_64_gib() {
    boots(Svm, "--media direct", 4, 64 << 10);
}

#[test]
fn svm_from_bios_by_multiboot_1() {
    boots(Svm, "--multiboot 1", 2, 512);
}

#[test]
fn svm_from_bios_by_multiboot_2_from_a_usb_stick() {
    boots(Svm, "--media usb", 3, 6 << 10);
}

#[test]
fn svm_from_uefi_by_multiboot_2_from_a_usb_stick() {
    boots(Svm, "--firmware uefi --media usb", 2, 5 << 10);
}

#[test]
fn vmx_from_bios_by_multiboot_1() {
    boots(Vmx, "--multiboot 1", 1, 128);
}

#[test]
fn sixty_four_cpus_start() {
    let all = Vec::from_iter((0..64).map(|cpu| cpu.to_string())).join(",");
    ends(hello(Svm, &all, "", &[]).parallel().start(), 0, &["\n64 x "]);
}

/// Time in Bochs is a count of instructions, so it is the same on every workstation.
#[test]
fn vmx_from_bios_by_multiboot_2_starts_within_50_ms() {
    let run = boots(Vmx, "--multiboot 2", 2, 512);
    assert!(figure(&run, "start-up took ") < 50_000);
    assert!(figure(&run, "\nTSC at ").abs_diff(200_000) < 20);
}
