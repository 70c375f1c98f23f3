//! Encoding 1: the model of release 2c6ac8f in postcard's format. Never change these types.
//!
//! Postcard writes neither names nor a count of fields, so a type's order of fields and variants
//! is the format. The names are those of the keys, by which these types convert to and from
//! today's model.

use alloc::{string::String, vec::Vec};

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Scenario {
    version: u32,
    board: Option<String>,
    hypervisor: Hypervisor,
    #[serde(rename = "vm")]
    vms: Vec<Vm>,
    shared_memory: Vec<SharedMemory>,
    #[serde(rename = "serial_link")]
    serial_links: Vec<SerialLink>,
    emulator: Emulator,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Hypervisor {
    mitigations: Mitigations,
    console: Console,
    console_baud: u32,
    console_stride: Option<u8>,
    log_level: LogLevel,
    shell: bool,
    shell_host_access: bool,
    tracing: bool,
    profiling: bool,
    trace_hub: bool,
    when_stopped: WhenStopped,
    seed: SeedSource,
    seed_file: Option<String>,
    error_handler: Option<ErrorHandler>,
    gdb: Option<Gdb>,
    power: Power,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Mitigations {
    Auto,
    Off,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Console {
    Auto,
    None,
    Port(u16),
    Mmio(u64),
    Pci(u16),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum WhenStopped {
    Halt,
    PowerOff,
    Reset,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum SeedSource {
    None,
    Random,
    File,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ErrorHandler {
    vm: String,
    page: u64,
    vector: u8,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Gdb {
    vm: String,
    port: u16,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Power {
    #[serde(rename = "p_state")]
    p_states: Vec<PState>,
    #[serde(rename = "c_state")]
    c_states: Vec<CState>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct PState {
    mhz: u64,
    milliwatts: u64,
    latency_us: u64,
    bus_master_latency_us: u64,
    control: u64,
    status: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct CState {
    level: u8,
    latency_us: u32,
    milliwatts: u64,
    space: u8,
    bit_width: u8,
    bit_offset: u8,
    access_size: u8,
    address: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Vm {
    name: String,
    kind: VmKind,
    severity: Option<Severity>,
    uuid: Option<[u8; 16]>,
    cpus: Vec<usize>,
    share_cpus: Option<bool>,
    weight: Option<u8>,
    priority: u8,
    memory: Option<u64>,
    host_address: Option<u64>,
    kernel: Option<String>,
    initrd: Option<String>,
    cmdline: String,
    load_address: Option<u64>,
    entry_address: Option<u64>,
    flags: Vec<Flag>,
    on_crash: OnCrash,
    set_host_clock: bool,
    debugger: bool,
    autostart: Option<bool>,
    #[serde(rename = "module")]
    modules: Vec<Module>,
    #[serde(rename = "device")]
    devices: Vec<Device>,
    virtio: Vec<Virtio>,
    passthrough: Passthrough,
    cache: Vec<CacheAllocation>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum VmKind {
    PreLaunched,
    Service,
    PostLaunched,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Severity {
    Standard,
    Service,
    RealTime,
    Safety,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Flag {
    RealTime,
    LapicPassthrough,
    IoCompletionPolling,
    HideMtrr,
    SecureWorld,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum OnCrash {
    Stop,
    Restart,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Module {
    file: String,
    cmdline: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct CacheAllocation {
    cpus: Vec<usize>,
    l2_mask: Option<u32>,
    l3_mask: Option<u32>,
    bandwidth: Option<u8>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Device {
    #[serde(rename = "type")]
    kind: DeviceKind,
    port: Option<u16>,
    mmio: Option<u64>,
    size: Option<u64>,
    com: Option<u8>,
    irq: Option<u8>,
    far_end: Option<FarEnd>,
    timeout_ms: Option<u32>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum DeviceKind {
    Null,
    Zero,
    Exit,
    Watchdog,
    Uart,
    IrqLines,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum FarEnd {
    Console,
    Null,
    Zero,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Virtio {
    #[serde(rename = "type")]
    kind: VirtioKind,
    slot: Option<u16>,
    path: Option<String>,
    size: Option<u64>,
    read_only: bool,
    queues: Option<u16>,
    tap: Option<String>,
    mac: Option<String>,
    backend: Option<ConsoleBackend>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum VirtioKind {
    Block,
    Net,
    Console,
    Entropy,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum ConsoleBackend {
    Stdio,
    Pty,
    Socket,
    File,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Passthrough {
    pci: Vec<PciPassthrough>,
    mmio: Vec<MmioPassthrough>,
    ports: Vec<PortPassthrough>,
    #[serde(rename = "interrupt")]
    interrupts: Vec<InterruptPassthrough>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct PciPassthrough {
    address: u16,
    slot: Option<u16>,
    irq: Option<u32>,
    accept_dma_without_iommu: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct MmioPassthrough {
    address: u64,
    size: u64,
    guest_address: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct PortPassthrough {
    port: u16,
    count: u16,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct InterruptPassthrough {
    irq: u32,
    guest_irq: Option<u32>,
    level: bool,
    active_low: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SharedMemory {
    name: String,
    size: u64,
    peers: Vec<Peer>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Peer {
    vm: String,
    slot: Option<u16>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SerialLink {
    ends: Vec<LinkEnd>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkEnd {
    vm: String,
    port: Option<u16>,
    irq: Option<u8>,
    slot: Option<u16>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Emulator {
    cpus: Option<usize>,
    memory: Option<u64>,
    iommu: bool,
    #[serde(rename = "device")]
    devices: Vec<EmulatedDevice>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct EmulatedDevice {
    #[serde(rename = "type")]
    kind: EmulatedKind,
    address: u16,
    file: Option<String>,
    size: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum EmulatedKind {
    Nvme,
    E1000e,
    Edu,
    VirtioBlk,
    VirtioNet,
    PciSerial,
}
