//! One `[[vm]]` table.

use alloc::{string::String, vec::Vec};

use bulkhead_abi::GuestFlags;
use serde::{Deserialize, Serialize};

use crate::{
    COM_PORTS, ClassOfService, Device, FarEnd, IoRange, Passthrough, Size, Uart, Uuid, Virtio,
};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Vm {
    /// Tags the VM's console and names its log: 1 to 15 letters, digits, `_` or `-`.
    pub name: String,
    /// Who starts the VM.
    #[serde(default)]
    pub kind: VmKind,
    /// The Service VM cannot pause, interrupt or trace a VM of higher severity than its own.
    /// Follows from kind and flags when absent.
    pub severity: Option<Severity>,
    /// The identity under which older device models create this post-launched VM.
    pub uuid: Option<Uuid>,
    /// Physical CPUs, with one vCPU on each. A Service VM that lists none gets all spare ones.
    #[serde(default)]
    pub cpus: Vec<usize>,
    /// Lets other VMs that agree run on the same CPUs. When absent, the Service VM and standard
    /// post-launched VMs agree.
    pub share_cpus: Option<bool>,
    /// The VM's part of a shared CPU among VMs of its priority, from 1 to 128; 16 when absent.
    pub weight: Option<u8>,
    /// On a shared CPU, a VM runs only while none of higher priority is ready.
    #[serde(default)]
    pub priority: u8,
    /// The VM's RAM. A Service VM that names none gets all that is left.
    pub memory: Option<Size>,
    /// The physical address of a pre-launched VM's RAM. The hypervisor chooses when absent.
    pub host_address: Option<u64>,
    /// A bzImage, Multiboot or ELF kernel or a raw image, relative to the scenario; or
    /// `builtin:debian` or `builtin:lean`.
    pub kernel: Option<String>,
    /// An initial RAM disk, relative to the scenario; or `builtin:busybox`.
    pub initrd: Option<String>,
    /// The kernel's command line.
    #[serde(default)]
    pub cmdline: String,
    /// Marks the kernel as a raw image, and gives the guest address to load it at.
    pub load_address: Option<u64>,
    /// Where a raw image starts running, if not at its first byte.
    pub entry_address: Option<u64>,
    /// Changes to how the VM runs.
    #[serde(default)]
    pub flags: Vec<Flag>,
    /// What happens when the VM cannot go on.
    #[serde(default)]
    pub on_crash: OnCrash,
    /// Lets the VM set the board's real-time clock, and not only its own.
    #[serde(default)]
    pub set_host_clock: bool,
    /// Lets GDB attach to this VM.
    #[serde(default)]
    pub debugger: bool,
    /// Whether the Service VM starts this post-launched VM. When absent: if it has a kernel.
    pub autostart: Option<bool>,
    /// Further files for a Multiboot kernel. They follow the initrd.
    #[serde(default, rename = "module")]
    pub modules: Vec<Module>,
    /// Devices that the hypervisor emulates, beyond those that every VM has.
    #[serde(default, rename = "device")]
    pub devices: Vec<Device>,
    /// Devices that the device model provides to a post-launched VM.
    #[serde(default)]
    pub virtio: Vec<Virtio>,
    /// Parts of the board that belong to this VM alone.
    #[serde(default)]
    pub passthrough: Passthrough,
    /// The cache ways and memory bandwidth of the VM's vCPUs.
    #[serde(default)]
    pub cache: Vec<CacheAllocation>,
    /// The VM's part of the enclave page cache (EPC), which lets it run SGX enclaves.
    pub epc: Option<Epc>,
}

impl Vm {
    pub const DEFAULT_WEIGHT: u8 = 16;

    pub fn has(&self, flag: Flag) -> bool {
        self.flags.contains(&flag)
    }

    /// Its flags, as the hypercalls name them.
    pub fn guest_flags(&self) -> GuestFlags {
        let bit = |flag: &Flag| match flag {
            Flag::RealTime => GuestFlags::REAL_TIME,
            Flag::LapicPassthrough => GuestFlags::LAPIC_PASSTHROUGH,
            Flag::IoCompletionPolling => GuestFlags::IO_COMPLETION_POLLING,
            Flag::HideMtrr => GuestFlags::HIDE_MTRR,
            Flag::SecureWorld => GuestFlags::SECURE_WORLD,
        };
        self.flags.iter().map(bit).collect()
    }

    pub fn starts_at_boot(&self) -> bool {
        self.kind != VmKind::PostLaunched
    }

    /// Whether the Service VM starts this VM by itself.
    pub fn autostarts(&self) -> bool {
        !self.starts_at_boot() && self.autostart.unwrap_or(self.kernel.is_some())
    }

    pub fn severity(&self) -> Severity {
        self.severity.unwrap_or(match self.kind {
            VmKind::Service => Severity::Service,
            _ if self.has(Flag::RealTime) => Severity::RealTime,
            _ => Severity::Standard,
        })
    }

    /// Whether the VM's CPUs must be its own, whatever `share_cpus` says.
    pub fn is_critical(&self) -> bool {
        self.has(Flag::RealTime) || self.severity() > Severity::Service
    }

    pub fn shares_cpus(&self) -> bool {
        !self.is_critical() && self.share_cpus.unwrap_or(self.kind != VmKind::PreLaunched)
    }

    pub fn weight(&self) -> u8 {
        self.weight.unwrap_or(Self::DEFAULT_WEIGHT)
    }

    /// The VM's RAM, or 0 if it names none.
    pub fn memory_bytes(&self) -> u64 {
        self.memory.map_or(0, |size| size.0)
    }

    /// The VM's part of the EPC, or 0 if it has none.
    pub fn epc_bytes(&self) -> u64 {
        self.epc.map_or(0, |epc| epc.size.0)
    }

    /// The class of service of the vCPU on physical CPU `cpu`.
    pub fn class_of_service(&self, cpu: usize) -> ClassOfService {
        let entry = self.cache.iter().find(|entry| entry.covers(cpu));
        entry.map(CacheAllocation::class).unwrap_or_default()
    }

    /// The VM's COM ports other than links. One that starts at boot has COM1 without asking,
    /// which is its console unless another port is.
    pub fn uarts(&self) -> Vec<Uart> {
        let mut uarts: Vec<_> = self.devices.iter().filter_map(Device::uart).collect();
        let (port, irq) = COM_PORTS[0];
        if self.starts_at_boot() && uarts.iter().all(|uart| uart.port != port) {
            let moved = uarts.iter().any(|uart| uart.far_end == FarEnd::Console);
            let far_end = if moved { FarEnd::Null } else { FarEnd::Console };
            uarts.insert(0, Uart { port, irq, far_end });
        }
        uarts
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum VmKind {
    /// Started by the hypervisor, and out of every other VM's reach.
    #[default]
    PreLaunched,
    /// Owns the devices that no other VM has, and launches post-launched VMs.
    Service,
    /// Started by the device model, in memory that the Service VM lends.
    PostLaunched,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Severity {
    /// An ordinary VM.
    Standard,
    /// The Service VM.
    Service,
    /// A VM with deadlines.
    RealTime,
    /// A pre-launched VM that must outlive all others.
    Safety,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Flag {
    /// The VM's CPUs are its own, and the hypervisor does no other work there.
    RealTime,
    /// The guest takes over the real local APIC, so that timers and interrupts need no exit.
    LapicPassthrough,
    /// A vCPU spins, and does not sleep, while the device model works.
    IoCompletionPolling,
    /// The guest sees no MTRRs.
    HideMtrr,
    /// The guest may run a trusted OS in a second, secure world, which gets 16M of its own.
    SecureWorld,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum OnCrash {
    /// The VM stays stopped.
    #[default]
    Stop,
    /// The VM is loaded again into scrubbed memory, with back-off.
    Restart,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Module {
    /// The file, relative to the scenario.
    pub file: String,
    /// The string that the kernel receives with it.
    #[serde(default)]
    pub cmdline: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct CacheAllocation {
    /// The VM's physical CPUs that this applies to; all of them when empty.
    pub cpus: Vec<usize>,
    /// The L2 ways that may be filled, as a mask of adjacent bits.
    pub l2_mask: Option<u32>,
    /// The L3 ways that may be filled, as a mask of adjacent bits.
    pub l3_mask: Option<u32>,
    /// The limit on memory bandwidth, in percent.
    pub bandwidth: Option<u8>,
}

impl CacheAllocation {
    pub fn covers(&self, cpu: usize) -> bool {
        self.cpus.is_empty() || self.cpus.contains(&cpu)
    }

    pub fn class(&self) -> ClassOfService {
        ClassOfService { l2_mask: self.l2_mask, l3_mask: self.l3_mask, bandwidth: self.bandwidth }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Epc {
    /// How much of the board's EPC the VM has to itself.
    pub size: Size,
    /// Where the guest finds it; 0x2000000000 when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<u64>,
}

impl Epc {
    /// Above the RAM of all but the largest VMs, and within the 39 address bits of a client CPU.
    pub const DEFAULT_ADDRESS: u64 = 1 << 37;

    /// Its addresses in the guest.
    pub fn window(&self) -> IoRange {
        IoRange::mmio(self.address.unwrap_or(Self::DEFAULT_ADDRESS), self.size.0)
    }
}
