//! Types into the hypervisor's shell while the guests wait in the phase `operator`.

use bulkhead_boot_tests::{HYPERVISOR, Run};

use super::scenario::SERVICE_VM;

/// Waits for the phase to begin, and ends it after `work`.
pub fn at_the_shell<T>(run: &mut Run, work: impl FnOnce(&mut Run) -> T) -> T {
    run.expect("service", "over to the operator");
    run.focus_hypervisor();
    // Passes over the log so far, in which nothing may be taken for an answer.
    run.expect(HYPERVISOR, "input goes to the shell");
    let result = work(run);
    run.focus(SERVICE_VM);
    run.type_keys("\r");
    result
}

/// Types each command, and waits for the text that shows its answer.
pub fn attack(run: &mut Run, commands: &[(&str, &str)]) {
    if commands.is_empty() {
        return;
    }
    at_the_shell(run, |run| {
        for (command, answer) in commands {
            run.type_keys(&format!("{command}\r"));
            run.expect(HYPERVISOR, answer);
        }
    });
}
