//! What the Service VM can ask about the hypervisor and the machine.

layouts! {
    pub struct ApiVersion: 8 {
        pub major: u32,
        pub minor: u32,
    }

    pub struct HardwareInfo: 8 {
        pub cpu_count: u16,
        pub reserved: [u16; 3],
    }

    pub struct PlatformInfo: 256 {
        pub cpu_count: u16,
        pub version: u16,
        /// The binary logarithm, rounded up, of how many CPUs share an L2 cache.
        pub l2_shift: u32,
        pub l3_shift: u32,
        pub apic_ids: [u8; 64],
        pub reserved0: [u8; 52],
        pub max_vcpus_per_vm: u16,
        pub max_kata_vms: u8,
        pub reserved1: [u8; 7],
        pub max_vms: u16,
        pub vm_entry_size: u32,
        /// In: where to put `max_vms` entries, or zero.
        pub vm_entries: u64,
        pub reserved2: [u8; 104],
    }
}

impl ApiVersion {
    pub const CURRENT: Self = Self { major: 1, minor: 0 };
}

impl PlatformInfo {
    pub const VERSION: u16 = 0x100;
}
