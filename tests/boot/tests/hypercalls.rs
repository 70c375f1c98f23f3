//! The hypercall table, called from guests.

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, on_both_backends};

const SCENARIO: &str = r#"
version = 1

[hypervisor.power]
p_state = [{ mhz = 2000 }, { mhz = 800 }]
c_state = [{ level = 1, latency_us = 3, space = 0x7f }]

[[vm]]
name = "plain"
cpus = [0]
share_cpus = true
memory = "8M"
kernel = "guests/hypercalls"
cmdline = "role=plain"
device = [{ type = "exit" }]

[[vm]]
name = "secure"
cpus = [1]
share_cpus = true
memory = "8M"
kernel = "guests/hypercalls"
cmdline = "role=secure"
flags = ["secure-world"]
device = [{ type = "exit" }]

[[vm]]
name = "service"
kind = "service"
cpus = [0, 1]
memory = "32M"
kernel = "guests/hypercalls"
cmdline = "role=service"
module = [{ file = "guests/hypercalls" }]
device = [{ type = "exit" }]

[[vm]]
name = "child"
kind = "post-launched"
cpus = [0, 1]
memory = "4M"
device = [{ type = "exit" }]

[[vm]]
name = "rt"
kind = "post-launched"
cpus = [2]
memory = "4M"
flags = ["real-time"]
"#;

fn every_call_keeps_its_rules_for_every_caller_and_ring(backend: Backend) {
    let mut run = Boot::new(backend, SCENARIO).succeeds();
    for vm in ["plain", "secure", "service"] {
        run.expect(vm, "checks passed, 0 failed");
    }
    run.expect(HYPERVISOR, "child: cannot be created: a real-time VM needs CPUs of its own");
    run.expect(HYPERVISOR, "child: crashed: triple fault");
    run.expect(HYPERVISOR, "child: exited with status 3");
}
on_both_backends!(every_call_keeps_its_rules_for_every_caller_and_ring);

const LENDER: &str = r#"
version = 1
shared_memory = [{ name = "notes", size = "4K", peers = [{ vm = "service" }, { vm = "child" }] }]
serial_link = [{ ends = [{ vm = "service", port = 0x2f8 }, { vm = "child" }] }]

[[vm]]
name = "child"
kind = "post-launched"
cpus = [0, 1]
memory = "4M"

[[vm]]
name = "service"
kind = "service"
cpus = [0]
memory = "32M"
kernel = "guests/hypercalls"
cmdline = "role=lender"
module = [{ file = "guests/hypercalls" }]
device = [{ type = "exit" }]
passthrough.mmio = [{ address = 0xffff_f000, size = "4K" }]
"#;

/// Bochs has neither an IOMMU nor this device.
const EDU: &str = r#"
passthrough.pci = [{ address = "00:04.0", irq = 20 }]

[emulator]
iommu = true
device = [{ type = "edu", address = "00:04.0" }]
"#;

const LAST_TEST_OF_EDU: &str = "its_interrupt_is_connected_counted_delayed_and_cut";

fn devices_and_links_are_lent_and_taken_back(backend: Backend) {
    match backend {
        Backend::Vmx => lends(backend, "", "a_serial_link_is_placed_and_removed"),
        Backend::Svm => lends(backend, EDU, LAST_TEST_OF_EDU),
    }
}

#[test]
fn a_device_is_lent_and_taken_back_behind_amd_vi() {
    lends(Backend::Svm, &format!("{EDU}iommu_kind = \"amd-vi\""), LAST_TEST_OF_EDU);
}

fn lends(backend: Backend, board: &str, last_test: &str) {
    let mut run = Boot::new(backend, &format!("{LENDER}{board}")).succeeds();
    run.expect("service", &format!("ok devices::{last_test}"));
    run.expect(HYPERVISOR, "it is not what the scenario lists");
}
on_both_backends!(devices_and_links_are_lent_and_taken_back);
