//! The CPU that a guest sees: emulated instructions, task switches, and the rules of its registers.

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, Machine, on_both_backends};

const GUESTS: [&str; 3] = ["mmio", "tasks", "cpu_rules"];

fn vm(guest: &str) -> String {
    format!(
        r#"
        [[vm]]
        name = "{guest}"
        kernel = "guests/{guest}"
        cpus = [0]
        share_cpus = true
        memory = "8M"
        [[vm.device]]
        type = "exit"
        port = 0xf4
        [[vm.device]]
        type = "zero"
        mmio = 0xd000_0000
        size = "4K"
        "#
    )
}

// They share one CPU, which saves two boots and switches between them in every mode.
on_both_backends!(the_cpu_follows_the_manuals);
fn the_cpu_follows_the_manuals(backend: Backend) {
    let scenario = format!("version = 1\n{}", GUESTS.map(vm).concat());
    let mut run = Boot::new(backend, &scenario).succeeds();
    for guest in GUESTS {
        run.expect(guest, " checks passed, 0 failed");
    }
    run.expect(HYPERVISOR, "mmio: #UD in ring 3: cannot emulate the instruction [58]");
    if backend.machine() == Machine::BochsSvm {
        assert!(run.log("mmio").contains("skipped on BochsSvm: INT n onto a stack on a device"));
    } else {
        run.expect(HYPERVISOR, "mmio: #UD in ring 3: delivering an event at 0xd0000f");
    }
}
