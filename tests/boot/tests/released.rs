//! The tool and the hypervisor open the scenarios of release 2c6ac8f.

use std::fs;
use std::path::{Path, PathBuf};

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, output_of, repository, tool};
use bulkhead_scenario::{decode, seal};

const REFERENCE_SCENARIOS: [&str; 7] =
    ["hybrid", "industry", "partition", "sdc", "sdc2", "secure-world", "shared-memory"];

fn released(name: &str) -> Vec<u8> {
    fs::read(repository().join("tests/released/2c6ac8f").join(name)).unwrap()
}

fn with_released_toml(name: &str) -> Boot {
    let text = String::from_utf8(released(&format!("{name}.toml"))).unwrap();
    let beside = ["every-key.toml", "every-key.board.toml"];
    beside.into_iter().fold(Boot::new(Backend::Svm, &text), |boot, it| boot.file(it, released(it)))
}

/// Has the tool write the boot files. Gives their directory, and their list for QEMU's `-initrd`.
fn write_files(boot: &Boot, options: &[&str]) -> (PathBuf, String) {
    let directory = boot.path("files");
    let mut files = tool();
    files.arg("files").arg(boot.path("scenario.toml")).arg("-o").arg(&directory).args(options);
    let arguments = output_of(&mut files);
    let modules = arguments.split('\'').nth(1).unwrap().split(',');
    let modules = modules.map(|module| format!("{}/{module}", directory.display()));
    let modules = Vec::from_iter(modules).join(",");
    (directory, modules)
}

fn compiled_in(directory: &Path) -> Vec<u8> {
    fs::read(directory.join("scenario.bin")).unwrap()
}

/// Boots today's hypervisor with the release's own bytes as its scenario.
fn with_released_bin(name: &str) -> Boot {
    let boot = with_released_toml(name);
    let (directory, modules) = write_files(&boot, &[]);
    let stored = released(&format!("{name}.bin"));
    assert_eq!(decode(&compiled_in(&directory)).unwrap(), decode(&stored).unwrap(), "{name}");
    fs::write(directory.join("scenario.bin"), stored).unwrap();
    boot.emulator_options(["-initrd", &modules])
}

#[test]
fn the_tool_can_still_write_what_the_release_wrote() {
    for name in ["secure-world", "every-key"] {
        let boot = with_released_toml(name);
        let (directory, _) = write_files(&boot, &["--encoding", "1"]);
        assert_eq!(compiled_in(&directory), released(&format!("{name}.bin")), "{name}");
    }
}

#[test]
fn the_hypervisor_refuses_a_later_key_by_name() {
    let boot = with_released_toml("secure-world");
    let (directory, modules) = write_files(&boot, &[]);
    let mut body = compiled_in(&directory).split_off(seal(&[]).len());
    let at = body.windows(8).position(|key| key == b"debugger").unwrap();
    body[at..at + 8].copy_from_slice(b"firmware");
    fs::write(directory.join("scenario.bin"), seal(&body)).unwrap();
    let mut run = boot.emulator_options(["-initrd", &modules]).start();
    run.expect(HYPERVISOR, "the scenario has the key `firmware`, which needs a later release");
    assert_eq!(run.status(), 1);
}

#[test]
fn the_hypervisor_starts_every_vm_of_each_compiled_reference_scenario() {
    for name in REFERENCE_SCENARIOS {
        let scenario = decode(&released(&format!("{name}.bin"))).unwrap();
        let mut run = with_released_bin(name).start();
        let at_boot = Vec::from_iter(scenario.vms.iter().filter(|vm| vm.starts_at_boot()));
        at_boot.iter().for_each(|_| drop(run.expect(HYPERVISOR, ": started")));
        let log = run.log(HYPERVISOR);
        assert!(at_boot.iter().all(|vm| log.contains(&format!("{}: started", vm.name))), "{log}");
    }
}

/// No emulator allocates caches, so this scenario cannot run. That must be its only fault.
#[test]
fn the_hypervisor_reads_and_validates_the_scenario_with_every_key() {
    let mut run = with_released_bin("every-key").start();
    assert_eq!(run.status(), 1);
    let log = run.log(HYPERVISOR);
    let errors = Vec::from_iter(log.lines().filter(|line| line.starts_with("error: ")));
    let expected = ["L3 cache", "L2 cache", "memory bandwidth"]
        .map(|what| format!("the scenario allocates {what}, which this CPU cannot do"));
    assert_eq!(errors, [format!("error: CPU 3 (APIC ID 3): {}", expected.join("; "))]);
}
