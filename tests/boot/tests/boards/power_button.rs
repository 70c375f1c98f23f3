//! The board's own power button shuts guests down in order.

use bulkhead_boot_tests::{Backend::Svm, Boot, HYPERVISOR, Run};

use crate::stub::Stub;

/// Boots a Linux of each kind, and presses the button once all wait at their prompts.
fn pressed(kinds: [&str; 2], firmware: &str) -> Run {
    let linux = |(cpu, kind)| {
        format!(
            "[[vm]]\nname = \"linux{cpu}\"\nkind = \"{kind}\"\ncpus = [{cpu}]\nmemory = \"96M\"\n\
             kernel = \"builtin:lean\"\ninitrd = \"builtin:busybox\"\n\
             cmdline = \"console=ttyS0 quiet\"\n"
        )
    };
    let vms = String::from_iter(kinds.into_iter().enumerate().map(linux));
    let boot = Boot::new(Svm, &format!("version = 1\n{vms}")).interactive();
    let (mut run, mut stub) = Stub::start(boot.options(["--firmware", firmware]));
    stub.resume();
    run.expect("linux0", "# ");
    run.expect("linux1", "# ");
    stub.pause();
    let control = stub.monitor("i /h 0x604");
    assert!(control.trim_end().ends_with('1'), "the board is not in ACPI mode: {control}");
    stub.monitor("system_powerdown");
    stub.resume();
    run
}

#[test]
fn it_reaches_the_service_vm_alone() {
    let mut run = pressed(["service", "pre-launched"], "bios");
    run.expect(HYPERVISOR, "linux0: powered off");
    run.focus(1);
    run.type_keys("echo still $((6 * 7))\r");
    run.expect("linux1", "still 42");
}

#[test]
fn without_a_service_vm_it_reaches_every_vm() {
    let mut run = pressed(["pre-launched"; 2], "uefi");
    run.succeeds();
    assert_eq!(run.log(HYPERVISOR).matches(": powered off").count(), 2);
}
