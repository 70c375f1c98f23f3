//! Two VMs on one CPU, neither of which ever sleeps.

use bulkhead_boot_tests::{Backend, Boot, on_both_backends};

on_both_backends!(busy_vms_take_turns_by_weight_and_keep_their_registers);

fn busy_vms_take_turns_by_weight_and_keep_their_registers(backend: Backend) {
    let vm = |(name, weight)| {
        format!(
            r#"[[vm]]
            name = "{name}"
            cpus = [0]
            share_cpus = true
            weight = {weight}
            memory = "16M"
            kernel = "guests/sharing"
            cmdline = "mark={weight}"
            "#
        )
    };
    let vms = [("light", 25), ("heavy", 75)];
    let mut run = Boot::new(backend, &format!("version = 1\n{}", vms.map(vm).concat())).start();
    for (name, weight) in vms {
        let line = run.expect_line(name, "share: ");
        let percent: i32 = line.rsplit(' ').next().unwrap().parse().unwrap();
        // Only Bochs' clock is deaf to the load on the workstation.
        assert!(
            !backend.machine().is_bochs() || percent.abs_diff(weight) <= 3,
            "{name} had {percent}%"
        );
    }
    run.succeeds();
}
