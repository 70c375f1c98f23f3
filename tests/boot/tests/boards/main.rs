//! Boots one small guest in many ways, on ordinary boards and odd ones.

mod failures;
mod firmware;
mod matrix;
mod monitor;
mod odd;
mod power_button;
mod processors;
mod screen;
mod stub;

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, Run};

/// A scenario whose only guest says hello on these CPUs.
fn scenario(settings: &str, cpus: &str) -> String {
    let vm = "name = \"hello\"\nmemory = \"8M\"\nkernel = \"guests/hello\"";
    format!("version = 1\n[hypervisor]\n{settings}\n[[vm]]\n{vm}\ncpus = [{cpus}]\n")
}

/// `options` are those of `bulkhead run`, and `board` the emulator's.
fn hello(backend: Backend, cpus: &str, options: &str, board: &[&str]) -> Boot {
    let boot = Boot::new(backend, &scenario("", cpus));
    boot.options(options.split_whitespace()).emulator_options(board)
}

/// The run ends with this status, and the hypervisor has said all of these things.
#[track_caller]
fn ends(mut run: Run, status: i32, messages: &[&str]) -> Run {
    assert_eq!(run.status(), status);
    let log = run.log(HYPERVISOR);
    for message in messages {
        assert!(log.contains(message), "{message:?} is missing");
    }
    assert_eq!(run.log("hello").contains("hello from a guest"), status == 0);
    run
}

/// The number that follows `label` in the boot report.
#[track_caller]
fn figure(run: &Run, label: &str) -> u64 {
    let log = run.log(HYPERVISOR);
    let word = log.split_once(label).expect(label).1.split_whitespace().next().unwrap();
    let hex = word.strip_prefix("0x");
    hex.map_or(word.parse(), |digits| u64::from_str_radix(digits, 16)).unwrap()
}
