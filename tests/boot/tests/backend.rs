//! What VMX and SVM each have to get right in their own way.

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, on_both_backends, repository};

on_both_backends!(
    guests_see_a_faithful_cpu_and_nothing_of_their_neighbours,
    the_boot_report_names_the_emulators_quirks_and_the_manual_explains_them,
);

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

fn the_boot_report_names_the_emulators_quirks_and_the_manual_explains_them(backend: Backend) {
    let mut run = Boot::guest(backend, "hello").succeeds();
    let quirks = run.expect_line(HYPERVISOR, "emulator quirks: ");
    let expected = match backend {
        Backend::Vmx => "FALSE_DELIVERY, MASKED_HOST_INTERRUPTS",
        Backend::Svm => {
            "STICKY_BREAKPOINTS, HOST_INTERRUPT_SHADOW, EXIT_IN_SHADOW, EVENTS_AS_EXCEPTIONS, \
             ACCESSED_PDPTES, REPEATED_INJECTION"
        }
    };
    assert_eq!(quirks, expected);
    let page = std::fs::read_to_string(repository().join("docs/emulators.md")).unwrap();
    for quirk in quirks.split(", ") {
        assert!(page.contains(&format!("| `{quirk}` |")), "the manual lacks {quirk}");
    }
}
