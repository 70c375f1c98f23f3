//! Lending the Service VM's memory to a post-launched VM.

numbered! {
    pub enum RegionOperation: u32 {
        Add = 0,
        Delete = 2,
    }
}

bitflags::bitflags! {
    /// Rights and memory type of a region. Without a type it is uncached.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct RegionAttributes: u32 {
        const READ = 1 << 0;
        const WRITE = 1 << 1;
        const EXECUTE = 1 << 2;
        const WRITE_BACK = 1 << 6;
        const WRITE_THROUGH = 1 << 7;
        const UNCACHED = 1 << 8;
        const WRITE_COMBINING = 1 << 9;
        const WRITE_PROTECTED = 1 << 10;
        const ALL_RIGHTS = Self::READ.bits() | Self::WRITE.bits() | Self::EXECUTE.bits();
    }
}

layouts! {
    pub struct RegionBatch: 24 {
        pub vm_id: u16,
        pub reserved: [u16; 3],
        pub count: u32,
        pub padding: u32,
        /// The address of `count` [`MemoryRegion`]s.
        pub regions: u64,
    }

    pub struct MemoryRegion: 32 {
        pub operation: u32,
        pub attributes: u32,
        pub target_gpa: u64,
        pub service_gpa: u64,
        pub length: u64,
    }

    pub struct WriteProtection: 16 {
        /// Zero allows writes again.
        pub protect: u8,
        pub padding: [u8; 7],
        pub gpa: u64,
    }

    pub struct Translation: 16 {
        pub gpa: u64,
        /// Out.
        pub hpa: u64,
    }
}
