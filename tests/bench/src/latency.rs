//! How late a real-time guest's timer wakes it.

use bulkhead_boot_tests::{Backend, Boot};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Apic {
    PassedThrough,
    Emulated,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Neighbour {
    None,
    /// It creates, fills and destroys a VM without pause, on the other CPU.
    ServiceVm,
}

pub const CASES: [(&str, Apic, Neighbour); 4] = [
    ("Passed through, alone", Apic::PassedThrough, Neighbour::None),
    ("Passed through, beside a Service VM", Apic::PassedThrough, Neighbour::ServiceVm),
    ("Emulated, alone", Apic::Emulated, Neighbour::None),
    ("Emulated, beside a Service VM", Apic::Emulated, Neighbour::ServiceVm),
];

/// In instructions, over 10,000 periods.
pub struct Latency {
    pub worst: u64,
    pub mean: u64,
    /// The cost of arming the timer.
    pub arming: u64,
}

/// Continues the table of the VM "control".
const BESIDE_A_SERVICE_VM: &str = r#"
    cmdline = "neighbour=service"

    [[vm]]
    name = "service"
    kind = "service"
    cpus = [0]
    memory = "16M"
    kernel = "guests/busy_service"

    [[vm]]
    name = "tenant"
    kind = "post-launched"
    cpus = [0]
    memory = "4M"

    [[shared_memory]]
    name = "rounds"
    size = "4K"
    peers = [{ vm = "control" }, { vm = "service" }]
"#;

pub fn of_timer(apic: Apic, neighbour: Neighbour) -> Latency {
    let more_flags = if apic == Apic::PassedThrough { ", \"lapic-passthrough\"" } else { "" };
    let rest = if neighbour == Neighbour::ServiceVm { BESIDE_A_SERVICE_VM } else { "" };
    let scenario = format!(
        r#"version = 1
        hypervisor.mitigations = "off"
        [[vm]]
        name = "control"
        cpus = [1]
        memory = "16M"
        kernel = "guests/real_time"
        flags = ["real-time"{more_flags}]{rest}"#
    );
    let mut run = Boot::new(Backend::Vmx, &scenario).start();
    let mut number = |label| run.expect_line("control", label).parse::<u64>().unwrap();
    if neighbour == Neighbour::ServiceVm {
        assert!(number("rounds of the Service VM: ") >= 10, "the neighbour was idle");
    }
    let arming = number("ticks to arm the timer: ");
    let worst = number("worst wake-up latency in ticks: ");
    let mean = number("mean wake-up latency in ticks: ");
    run.expect("control", "checks passed, 0 failed");
    Latency { worst, mean, arming }
}
