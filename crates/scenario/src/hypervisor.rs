//! The `[hypervisor]` table.

use alloc::{string::String, vec::Vec};

use serde::{Deserialize, Serialize};

use crate::{Bdf, PciLine, Power};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Hypervisor {
    /// Defences against attacks between VMs through speculative execution.
    pub mitigations: Mitigations,
    /// Microcode updates to load at boot: a file or a folder, relative to the scenario, or "none".
    /// When absent, `image` and `files` take those of the distribution's packages.
    pub microcode: Option<String>,
    /// How fast the CPUs run; "boost" when absent.
    pub frequency: Option<Frequency>,
    /// What becomes of an instruction that would stall every CPU by locking the bus. When absent:
    /// "fault" if a real-time or safety VM has neighbours, else "throttle".
    pub bus_locks: Option<BusLocks>,
    /// Whether the local APICs run in x2APIC mode, if they can. When absent: yes, unless firmware
    /// advises against it and no VM has `lapic-passthrough`.
    pub x2apic: Option<bool>,
    /// The physical serial port that carries every console.
    pub console: Console,
    /// The console's speed, in bits per second.
    pub console_baud: u32,
    /// Bytes from one register of a memory-mapped console to the next: 1 or 4.
    pub console_stride: Option<u8>,
    /// The frequency of the console's clock in Hz, for a port whose clock Bulkhead cannot find out.
    pub console_clock: Option<u32>,
    /// The least important messages that are logged.
    pub log_level: LogLevel,
    /// Offers the hypervisor's shell on the console.
    pub shell: bool,
    /// Lets the shell read and write host memory and MSRs, which defeats all isolation.
    pub shell_host_access: bool,
    /// Records every exit in a ring buffer for each CPU.
    pub tracing: bool,
    /// Lets the Service VM use the profiling hypercall and the performance counters.
    pub profiling: bool,
    /// Lets the Service VM send the hypervisor's log to Intel Trace Hub.
    pub trace_hub: bool,
    /// What the machine does once every VM has stopped, or after a fatal error.
    pub when_stopped: WhenStopped,
    /// Where the seed for secure worlds' keys comes from.
    pub seed: SeedSource,
    /// For `seed = "file"`: a secret of at least 32 bytes, relative to the scenario.
    pub seed_file: Option<String>,
    /// The VM that learns of machine checks and of other VMs' failures.
    pub error_handler: Option<ErrorHandler>,
    /// Attaches the debugger to a VM, which then waits for GDB. `bulkhead run --gdb` sets this.
    pub gdb: Option<Gdb>,
    /// The power states reported to guests. They are copied from the board file when absent.
    pub power: Power,
    /// Where PCI functions' INTx pins lead. They are copied from the board file when absent.
    #[serde(rename = "pci_line", skip_serializing_if = "Vec::is_empty")]
    pub pci_lines: Vec<PciLine>,
}

impl Hypervisor {
    /// The file or folder that `microcode` names, if it names one.
    pub fn microcode_path(&self) -> Option<&String> {
        self.microcode.as_ref().filter(|name| *name != "none")
    }
}

impl Default for Hypervisor {
    fn default() -> Self {
        Self {
            mitigations: Mitigations::Auto,
            microcode: None,
            frequency: None,
            bus_locks: None,
            x2apic: None,
            console: Console::Auto,
            console_baud: 115_200,
            console_stride: None,
            console_clock: None,
            log_level: LogLevel::Info,
            shell: true,
            shell_host_access: false,
            tracing: false,
            profiling: false,
            trace_hub: false,
            when_stopped: WhenStopped::Halt,
            seed: SeedSource::None,
            seed_file: None,
            error_handler: None,
            gdb: None,
            power: Power::default(),
            pci_lines: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Mitigations {
    /// Whatever the CPU's vendor prescribes for this CPU.
    #[default]
    Auto,
    /// None, for the shortest exits among guests that trust each other.
    Off,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Frequency {
    /// The CPUs of real-time and safety VMs stay at their nominal frequency. The others boost.
    #[default]
    Boost,
    /// Every CPU stays at its nominal frequency.
    Nominal,
    /// Every CPU stays as firmware left it.
    Firmware,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum BusLocks {
    /// It faults in its guest, if the CPU can do that. If not, it is throttled.
    Fault,
    /// It runs, and its vCPU then waits for a millisecond, if the CPU reports it.
    #[default]
    Throttle,
    /// It runs.
    Allow,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Console {
    /// The board's first serial port, if it has one.
    #[default]
    Auto,
    /// No serial port. The boot report and fatal errors still reach the screen.
    None,
    /// A 16550 at this I/O port.
    Port(u16),
    /// A 16550 at this physical address.
    Mmio(u64),
    /// A 16550 behind the first BAR of this PCI function.
    Pci(Bdf),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum LogLevel {
    /// Failures only.
    Error,
    /// Also what may be a mistake.
    Warn,
    /// Also the boot report and each VM's starts and stops.
    Info,
    /// Also details for finding faults.
    Debug,
    /// Everything.
    Trace,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum WhenStopped {
    /// Stays on, so that the last messages can be read.
    #[default]
    Halt,
    /// Powers off through ACPI.
    PowerOff,
    /// Resets through ACPI.
    Reset,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum SeedSource {
    /// No seed: secure worlds get no keys.
    #[default]
    None,
    /// The CPU's random numbers: keys change at every boot.
    Random,
    /// The boot module made from `seed_file`: keys stay the same.
    File,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct ErrorHandler {
    /// The name of a VM that starts at boot. Its own failure is fatal.
    pub vm: String,
    /// The guest-physical address of the page where errors are recorded.
    pub page: u64,
    /// The interrupt vector that announces a record, from 32 to 255.
    pub vector: u8,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Gdb {
    /// The name of a VM that has `debugger = true`.
    pub vm: String,
    /// The physical serial port that GDB is connected to, such as 0x2f8.
    pub port: u16,
}
