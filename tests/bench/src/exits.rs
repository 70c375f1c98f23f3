//! The cost of single exits.

use bulkhead_boot_tests::bochs::Bochs;
use bulkhead_boot_tests::{Backend, Boot, WITHOUT_X2APIC, guest};

use crate::trace::{self, Trace};
use crate::{after, cost};

pub struct Operation {
    /// What the guest calls it.
    pub name: &'static str,
    pub title: &'static str,
    /// The most instructions that it may take on VMX, with mitigations off.
    pub goal: Option<u64>,
}

/// In the guest's order. Any VM can do all but the last, which needs the Service VM.
pub const OPERATIONS: [Operation; 8] = [
    Operation { name: "cpuid", title: "CPUID", goal: Some(110) },
    Operation { name: "uart", title: "UART register read", goal: Some(185) },
    Operation { name: "rtc", title: "RTC time register read", goal: Some(280) },
    Operation { name: "deadline", title: "TSC deadline write", goal: Some(135) },
    Operation { name: "near-deadline", title: "The same, moving the real timer", goal: None },
    Operation { name: "ioapic", title: "IOAPIC MMIO read", goal: Some(620) },
    Operation { name: "self-ipi", title: "x2APIC self-IPI, handler and EOI", goal: Some(40) },
    Operation { name: "hypercall", title: "Version hypercall", goal: Some(200) },
];
pub(crate) const IN_ANY_VM: usize = OPERATIONS.len() - 1;

/// The guest's last line.
pub(crate) const TOTALS: &str = "checks passed, ";

/// A scenario whose first VM, `bench`, runs the guest on CPU 0. `rest` continues that VM's table.
pub(crate) fn scenario(mitigations: &str, rest: &str) -> String {
    format!("version = 1\nhypervisor.mitigations = \"{mitigations}\"\n{}{rest}", vm("bench", "32M"))
}

pub(crate) fn vm(name: &str, memory: &str) -> String {
    let kernel = guest("bench");
    format!("[[vm]]\nname = \"{name}\"\ncpus = [0]\nmemory = \"{memory}\"\nkernel = {kernel:?}\n")
}

const AS_SERVICE_VM: &str = r#"kind = "service"
cmdline = "role=service"
[[vm]]
name = "lent"
kind = "post-launched"
cpus = [0]
memory = "8M"
"#;

/// Passes on a log in which the guest found nothing wrong.
#[track_caller]
pub(crate) fn checked(log: String) -> String {
    assert_eq!(after(&log, TOTALS), "0 failed", "{log}");
    log
}

/// What the guest printed, and a trace of each of the [`OPERATIONS`].
pub struct Measured {
    pub log: String,
    pub traces: Vec<Trace>,
}

pub fn on_vmx(mitigations: &str) -> Measured {
    let mut measured = Measured { log: String::new(), traces: Vec::new() };
    for (role, operations) in [("", IN_ANY_VM), (AS_SERVICE_VM, 1)] {
        let machine = Bochs::with_bulkhead(&scenario(mitigations, role), &[]);
        let output = machine.tracing(operations).run_until(TOTALS);
        measured.log += &checked(output.serial);
        measured.traces.extend(trace::split(&output.debugger));
    }
    assert_eq!(measured.traces.len(), OPERATIONS.len(), "one trace for each operation");
    measured
}

/// What the guest printed in QEMU, with the TSC made to count instructions.
pub fn on_svm(mitigations: &str) -> String {
    let run = |role| {
        let boot = Boot::new(Backend::Svm, &scenario(mitigations, role));
        let boot = boot.emulator_options(["-cpu", WITHOUT_X2APIC]);
        checked(boot.emulator_options(["-icount", "shift=0,sleep=off"]).succeeds().log("bench"))
    };
    run("") + &run(AS_SERVICE_VM)
}

/// The cost of each operation that any VM can do.
pub fn costs(log: &str) -> Vec<u64> {
    OPERATIONS[..IN_ANY_VM].iter().map(|operation| cost(log, operation.name)).collect()
}
