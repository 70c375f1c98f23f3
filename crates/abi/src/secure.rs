//! The secure world: how a trusted OS is started, and what it finds at the start of its memory.

/// Where the secure world sees its own memory.
pub const SECURE_MEMORY_BASE: u64 = 511 << 30;
pub const SECURE_MEMORY_SIZE: u64 = 16 << 20;

layouts! {
    /// Version 1 ends before `base_high`.
    pub struct SecureBoot: 96 {
        pub own_size: u32,
        pub version: u32,
        pub base: u32,
        pub entry: u32,
        pub memory_size: u32,
        pub padding: u32,
        pub base_high: u32,
        pub entry_high: u32,
        pub rpmb_key: [u8; 64],
    }

    pub struct Seed: 68 {
        pub security_versions: [u8; 2],
        pub padding: [u8; 2],
        pub seed: [u8; 64],
    }

    /// The first bytes of secure memory.
    pub struct KeyInfo: 1816 {
        pub own_size: u32,
        pub version: u32,
        pub platform: u32,
        pub flags: u32,
        pub reserved: u32,
        pub seed_count: u32,
        pub user_seeds: [Seed; 10],
        pub device_seeds: [Seed; 10],
        pub rpmb_keys: [[u8; 64]; 6],
        pub attestation_key: [u8; 32],
        pub serial: [u8; 15],
        pub padding: u8,
    }

    /// Follows [`KeyInfo`]. RDI points to it when the secure world starts.
    pub struct SecureStartup: 32 {
        pub own_size: u32,
        pub memory_size: u32,
        pub tsc_per_ms: u64,
        pub memory_base: u64,
        pub reserved: u64,
    }
}

impl KeyInfo {
    /// The value of `platform` under a hypervisor.
    pub const PLATFORM: u32 = 3;
}
