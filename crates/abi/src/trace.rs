//! Rings that carry events to the Service VM, and the log on Intel's Trace Hub (NPK).

numbered! {
    /// Each physical CPU has one of each.
    pub enum BufferKind: u32 {
        /// Its elements are [`TraceEvent`]s.
        Trace = 0,
        /// Its elements are [`LOG_ELEMENT_SIZE`] bytes of text.
        Log = 1,
        Profiling = 2,
        PowerProfiling = 3,
    }

    pub enum NpkCommand: u16 {
        Configure = 1,
        Enable = 2,
        Disable = 3,
        Query = 4,
    }

    pub enum NpkResult: u16 {
        Ok = 1,
        Failed = 2,
        Enabled = 3,
        Disabled = 4,
    }
}

pub const LOG_ELEMENT_SIZE: usize = 80;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct BufferFlags: u32 {
        const COUNT_OVERRUNS = 1 << 0;
        /// A full ring loses its oldest element, and not the new one.
        const OVERWRITE = 1 << 1;
    }
}

layouts! {
    pub struct BufferSetup: 16 {
        pub cpu: u16,
        pub reserved: u16,
        pub kind: u32,
        /// Zero detaches the ring.
        pub gpa: u64,
    }

    /// The data follows it. The ring is empty when head and tail, both in bytes, are equal.
    pub struct BufferHeader: 64 {
        pub magic: u64,
        pub element_count: u32,
        pub element_size: u32,
        /// Moved by the Service VM.
        pub head: u32,
        /// Moved by the hypervisor.
        pub tail: u32,
        pub flags: u32,
        pub reserved: u32,
        pub overruns: u32,
        pub data_size: u32,
        pub padding: [u32; 6],
    }

    pub struct TraceEvent: 32 {
        pub tsc: u64,
        pub id: [u8; 6],
        pub value_count: u8,
        pub cpu: u8,
        pub values: [u64; 2],
    }

    pub struct NpkSetup: 16 {
        pub command: u16,
        /// Out.
        pub result: u16,
        pub log_level: u16,
        pub reserved: u16,
        /// Zero keeps the present one.
        pub mmio_base: u64,
    }
}

impl BufferHeader {
    pub const MAGIC: u64 = 0x5aa5_7aa7_1aa1_3aa3;
    /// The most that a ring may take, with its header.
    pub const MAX_SIZE: u64 = 4 << 20;
}

impl NpkSetup {
    pub const KEEP_LEVEL: u16 = 0xffff;
}
