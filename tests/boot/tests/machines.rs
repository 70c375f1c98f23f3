//! The same guests on every machine.

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, Machine, on_every_machine};

on_every_machine!(a_guest_says_hello);
fn a_guest_says_hello(machine: Machine) {
    let mut run = Boot::guest(machine, "hello").succeeds();
    run.expect("hello", "hello from a guest");
    run.expect(HYPERVISOR, if machine.backend() == Backend::Vmx { "VMX" } else { "SVM" });
}
