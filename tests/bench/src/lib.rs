//! Measures the hypervisor in emulators whose clock counts instructions, so that every figure is
//! exact and has nothing to do with the workstation's speed or load.
//!
//! `make bench` prints the figures, and this package's tests hold them. Whatever goes wrong panics.

pub mod device_model;
pub mod exits;
pub mod interference;
pub mod kvm;
pub mod latency;
pub mod linux;
pub mod scaling;
pub mod trace;

/// The rest of the first line of `log` that holds `label`.
#[track_caller]
pub fn after<'a>(log: &'a str, label: &str) -> &'a str {
    let found = log.lines().find_map(|line| line.split_once(label));
    found.unwrap_or_else(|| panic!("no {label:?} in:\n{log}")).1.trim()
}

/// The number in the guest's line `cost NAME NUMBER`.
#[track_caller]
pub fn cost(log: &str, name: &str) -> u64 {
    after(log, &format!("cost {name} ")).parse().expect("a cost is a number")
}
