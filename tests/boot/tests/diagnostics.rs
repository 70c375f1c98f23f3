//! The Service VM's view inside: rings, profiling, the trace hub and power states.

use bulkhead_boot_tests::{Backend, Boot, on_both_backends};

fn scenario(settings: &str, cmdline: &str) -> String {
    format!(
        r#"
        version = 1
        [hypervisor]
        {settings}
        power.p_state = [{{ mhz = 2000, control = 0x1400 }}, {{ mhz = 800, control = 0x800 }}]
        power.c_state = [{{ level = 2, space = 1, address = 0x414 }}]

        [[vm]]
        name = "observer"
        kind = "service"
        cpus = [0]
        memory = "128M"
        kernel = "guests/observer"
        cmdline = "{cmdline}"
        device = [{{ type = "exit", port = 0xf4 }}]

        [[vm]]
        name = "safety"
        cpus = [1]
        memory = "8M"
        kernel = "guests/hello"

        [[vm]]
        name = "later"
        kind = "post-launched"
        cpus = [0]
        memory = "8M"
        "#
    )
}

on_both_backends!(the_service_vm_observes_what_the_scenario_allows);
fn the_service_vm_observes_what_the_scenario_allows(backend: Backend) {
    let settings = "tracing = true\nprofiling = true\ntrace_hub = true";
    // Only QEMU's board has a display on PCI.
    let cmdline = if backend.machine().is_bochs() { "" } else { "display" };
    let mut run = Boot::new(backend, &scenario(settings, cmdline)).succeeds();
    run.expect("observer", "checks passed, 0 failed");
}

#[test]
fn all_of_it_is_off_by_default() {
    let mut run = Boot::new(Backend::Svm, &scenario("", "off")).succeeds();
    run.expect("observer", "4 checks passed, 0 failed");
}
