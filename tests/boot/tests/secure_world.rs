//! The secure world, from inside.

use bulkhead_boot_tests::{BYSTANDER, Backend, Boot, HYPERVISOR, on_both_backends};

on_both_backends!(
    the_example_signs_with_a_key_that_it_cannot_read,
    the_worlds_are_kept_apart_across_switches_and_reboots
);

fn the_example_signs_with_a_key_that_it_cannot_read(backend: Backend) {
    let log = Boot::config(backend, "secure-world.toml").succeeds().log("signer");
    assert!(log.contains("secure: I have signed \"open the valve 7\""));
    assert!(log.contains("4 checks passed, 0 failed"));
}

fn the_worlds_are_kept_apart_across_switches_and_reboots(backend: Backend) {
    let vm = |(name, flags, cmdline)| {
        format!(
            r#"[[vm]]
            name = "{name}"
            cpus = [0]
            share_cpus = true
            memory = "16M"
            kernel = "guests/worlds"
            cmdline = "{cmdline}"
            flags = [{flags}]
            device = [{{ type = "exit" }}]
            "#
        )
    };
    let flag = "\"secure-world\"";
    let vms =
        [("calls", flag, ""), ("unflagged", "", "mode=unflagged"), ("escape", flag, "mode=escape")];
    let settings = "version = 1\nhypervisor = { seed = \"file\", seed_file = \"seed\" }\n";
    let mut run = Boot::new(backend, &(settings.to_owned() + &vms.map(vm).concat() + BYSTANDER))
        .file("seed", [7; 32])
        .start();
    // The audits meet the worlds while they are opened, sealed, saved and restored.
    run.expect("bystander", "say: ");
    while !run.log("calls").contains("checks passed") {
        run.audit();
    }
    run.expect(HYPERVISOR, "calls: exited");
    assert_eq!(run.audit()[0], 6, "a table for each VM, and one for each secure world");
    run.type_keys("vm_stop bystander\r");
    assert_eq!(run.status(), 1);
    for (name, ..) in vms {
        assert!(!run.log(name).contains("FAILED"), "{}", run.log(name));
    }
    assert!(run.log("calls").contains("ok a_saved_world_comes_back_after_a_reboot"));
    let log = run.log(HYPERVISOR);
    for ending in
        ["calls: exited with status 0", "unflagged: exited with status 0", "escape: crashed"]
    {
        assert!(log.contains(ending), "{log}");
    }
    assert!(!log.contains("5ec2e7"), "the secure world's registers are in the log");
}
