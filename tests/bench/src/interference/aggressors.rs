//! The rows of the matrix.

pub struct Aggressor {
    pub title: &'static str,
    /// The guests' names for its attacks, joined by `+`.
    pub(super) phase: &'static str,
    /// What the test types into the shell meanwhile, each with a text that its answer has.
    pub(super) commands: &'static [(&'static str, &'static str)],
}

pub(super) const NONE: &str = "none";
/// The Service VM waits in this phase until the test has done with the shell.
pub(super) const OPERATOR: &str = "operator";

const fn guests(title: &'static str, phase: &'static str) -> Aggressor {
    Aggressor { title, phase, commands: &[] }
}

/// The longest answer is last, so that the phase need not wait for the port to send it.
const SHELL_COMMANDS: &[(&str, &str)] = &[
    ("vm_list", "pre-launched"),
    ("vcpu_list", "victim"),
    ("pci", "00:02.0"),
    ("int", "CPU1"),
    ("pt", "taken by the hypervisor"),
    ("memory", "heap in use"),
    ("help", "dump_guest_phys"),
    ("dump_guest_phys service 100000 256", "00000000001000f0"),
    ("vm_exits victim", "VCPU0"),
    ("vcpu_dumpreg idler", "rip"),
    ("dump_ioapic", "  23  "),
    ("vioapic victim", "LINE  ENTRY"),
];

/// The flood is last, because its output takes long to drain.
pub const AGGRESSORS: &[Aggressor] = &[
    guests("None", NONE),
    guests("Lending 20,000 pages", "lend"),
    guests("Lending scattered pages", "scatter"),
    guests("Lending a misaligned region", "misalign"),
    guests("Revoking", "revoke"),
    guests("Lending until ENOMEM", "exhaust"),
    guests("Creating and destroying VMs", "create"),
    guests("Starting and resetting VMs", "launch"),
    guests("Injecting interrupts", "inject"),
    guests("Resetting a device", "assign"),
    guests("Moving a physical BAR and lines", "physical-bar"),
    guests("Moving virtual MSIs and BARs", "msi"),
    guests("Timers", "timers"),
    guests("IPIs and doorbells", "ipis"),
    guests("Slow exits, interrupts off", "exits"),
    guests("Rebooting 64M", "reboot"),
    guests("Rebooting a secure world", "secure-reboot"),
    Aggressor {
        title: "Restarting a VM from the shell",
        phase: OPERATOR,
        commands: &[("vm_restart idler", "idler: started")],
    },
    Aggressor { title: "Shell commands", phase: OPERATOR, commands: SHELL_COMMANDS },
    guests("Flooding the console", "flood"),
];

/// Fewer, because from the sixth on each restart waits for a quarter of a second.
pub(super) const BESIDE_A_RESTART: &[Aggressor] = &[
    guests("None", NONE),
    guests("None, again", NONE),
    guests("Flooding the console", "flood"),
    guests("Flood, lending 20,000 pages", "flood+lend"),
    guests("Flood, starting VMs, rebooting", "flood+launch+reboot"),
    guests("Flood, ENOMEM, a secure world", "flood+exhaust+secure-reboot"),
];
