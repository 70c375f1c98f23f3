//! What VMX and SVM each have to get right in their own way.

use bulkhead_boot_tests::{Backend, Boot, on_both_backends};

on_both_backends!(guests_see_a_faithful_cpu_and_nothing_of_their_neighbours);

fn guests_see_a_faithful_cpu_and_nothing_of_their_neighbours(backend: Backend) {
    let vm = |(name, cmdline)| {
        format!(
            r#"[[vm]]
            name = "{name}"
            cpus = [0]
            share_cpus = true
            memory = "16M"
            kernel = "guests/backend"
            cmdline = "{cmdline}"
            device = [{{ type = "exit", port = 0xf4 }}]
            "#
        )
    };
    let vms = [("events", ""), ("left", "seed=1"), ("right", "seed=2")];
    let run = Boot::new(backend, &format!("version = 1\n{}", vms.map(vm).concat())).succeeds();
    for (name, _) in vms {
        assert!(run.log(name).contains("checks passed, 0 failed"));
    }
}
