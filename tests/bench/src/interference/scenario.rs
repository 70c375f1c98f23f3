//! Puts the victim on CPU 1, and its aggressors where they can do it the most harm.

use bulkhead_boot_tests::{Backend, Boot, Run};

use super::Victim;

/// Its position in the scenario.
pub const SERVICE_VM: usize = 1;
/// The victim's peers in shared memory.
const PEERS: [&str; 5] = ["service", "neighbour", "rebooter", "trusted", "idler"];

/// COM2 for the victim, and a USB controller at 00:02.0.
const DEVICES: [&str; 3] =
    ["com2: enabled=1", "pci: enabled=1, chipset=i440fx, slot1=usb_ohci", "usb_ohci: enabled=1"];
const COM2: &str =
    "passthrough = { ports = [{ port = 0x2f8, count = 8 }], interrupt = [{ irq = 3 }] }";

/// The victim's own keys, and its arguments.
fn settings(victim: Victim) -> (String, &'static str) {
    let lateness = |keys| (format!("{keys}\n{COM2}"), "measure=lateness");
    let (safety, priority) = (r#"severity = "safety""#, "share_cpus = true\npriority = 9");
    match victim {
        Victim::RealApic => lateness(r#"flags = ["real-time", "lapic-passthrough"]"#),
        Victim::RealTime => lateness(r#"flags = ["real-time"]"#),
        Victim::Safety => lateness(safety),
        Victim::AlwaysReady => (priority.into(), "measure=share"),
        Victim::AboveTheServiceVm => (priority.into(), "measure=share sleep_ms=10"),
        Victim::Restarting => (safety.into(), "measure=restart"),
    }
}

/// The CPUs of the aggressors.
struct Places {
    service: &'static str,
    /// Of the VMs that attack by being started and stopped, and need not run for that.
    passive: &'static str,
    rebooting: &'static str,
    neighbour: &'static str,
    neighbour_arguments: &'static str,
}

impl Places {
    fn around(victim: Victim) -> Self {
        let all_on = |cpu| Self {
            service: cpu,
            passive: cpu,
            rebooting: cpu,
            neighbour: cpu,
            neighbour_arguments: "",
        };
        match victim {
            Victim::AboveTheServiceVm => all_on("[1]"),
            // A VM's timers tick, and its RAM is cleared, on the CPU of its first vCPU.
            Victim::AlwaysReady => Self {
                service: "[0]",
                passive: "[1]",
                rebooting: "[0, 1]",
                neighbour: "[1, 0]",
                neighbour_arguments: "from=1",
            },
            _ => all_on("[0]"),
        }
    }
}

/// `hypervisor` has the keys of that table.
pub fn boot(victim: Victim, phases: &[&str], hypervisor: &str) -> Run {
    let (keys, arguments) = settings(victim);
    let Places { service, passive, rebooting, neighbour, neighbour_arguments } =
        Places::around(victim);
    let (phases, aggressors) = (phases.join(","), PEERS.len());
    let peers = PEERS.map(|name| format!("{{ vm = {name:?} }}")).join(", ");
    let hostile = "kernel = \"guests/hostile_neighbour\"\nshare_cpus = true";
    // The board has little RAM to spare, so that using it up for page tables does not take long.
    let scenario = format!(
        r#"version = 1
        emulator = {{ cpus = 2, memory = "212M" }}

        [hypervisor]
        error_handler = {{ vm = "victim", page = 0xd000_0000, vector = 0xee }}
        seed = "random"
        {hypervisor}

        [[vm]]
        name = "victim"
        cpus = [1]
        memory = "4M"
        kernel = "guests/victim"
        cmdline = "{arguments} aggressors={aggressors} phases={phases}"
        {keys}

        [[vm]]
        name = "service"
        kind = "service"
        cpus = {service}
        memory = "88M"
        kernel = "guests/hostile_service"

        [[vm]]
        name = "tenant"
        kind = "post-launched"
        cpus = {passive}
        memory = "80M"
        # Its real line is also that of the Service VM's controllers, and it never interrupts.
        passthrough.pci = [{{ address = "00:02.0", irq = 10, accept_dma_without_iommu = true }}]

        [[vm]]
        name = "neighbour"
        cpus = {neighbour}
        memory = "4M"
        cmdline = "role=storms {neighbour_arguments}"
        {hostile}

        [[vm]]
        name = "rebooter"
        cpus = {rebooting}
        memory = "64M"
        cmdline = "role=reboot"
        {hostile}

        [[vm]]
        name = "trusted"
        cpus = {rebooting}
        memory = "4M"
        cmdline = "role=secure-reboot"
        flags = ["secure-world"]
        {hostile}

        [[vm]]
        name = "idler"
        cpus = {passive}
        memory = "3M"
        {hostile}

        [[shared_memory]]
        name = "arena"
        size = "4K"
        peers = [{{ vm = "victim" }}, {peers}]
        "#
    );
    Boot::new(Backend::Vmx, &scenario).emulator_options(DEVICES).start()
}
