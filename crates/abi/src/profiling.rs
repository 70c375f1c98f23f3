//! The commands of the profiling call, and the records that it puts into its rings.

numbered! {
    /// The first parameter. The second points to the structure that is named here.
    pub enum Command: u64 {
        /// An [`MsrBatch`] for each CPU.
        RunMsrOperations = 0,
        /// A 16-bit count, and from offset 4 a [`VmEntry`] for each VM.
        ListVms = 1,
        /// [`Version`].
        GetVersion = 2,
        /// [`Switches`].
        GetSwitches = 3,
        /// [`Switches`].
        SetSwitches = 4,
        /// [`SamplingSetup`].
        ConfigureSampling = 5,
        /// [`SwitchTracingSetup`].
        ConfigureSwitchTracing = 6,
        /// [`CpuidQuery`].
        HostCpuid = 7,
        /// A [`Status`] for each CPU.
        GetStatus = 8,
    }

    pub enum Collector: u32 {
        Sampling = 0,
        Power = 1,
    }

    pub enum BatchState: u32 {
        Ready = 0,
        Requested = 1,
        Handled = 2,
    }

    pub enum MsrAction: u8 {
        None = 0,
        Read = 1,
        Write = 2,
        ReadAndClear = 3,
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Features: u64 {
        const CORE_SAMPLING = 1 << 0;
        const CORE_COUNTING = 1 << 1;
        const PEBS = 1 << 2;
        const LBR = 1 << 3;
        const UNCORE = 1 << 4;
        const SWITCH_TRACING = 1 << 5;
    }
}

pub type MsrList = [MsrOperation; 15];

layouts! {
    pub struct MsrOperation: 16 {
        pub value: u64,
        pub msr: u32,
        pub parameter: u16,
        pub action: u8,
        pub register_class: u8,
    }

    pub struct MsrBatch: 256 {
        pub collector: u32,
        pub count: u32,
        pub state: u32,
        pub padding: u32,
        pub operations: MsrList,
    }

    pub struct VcpuEntry: 8 {
        pub vcpu: u16,
        pub cpu: u16,
        pub apic_id: u32,
    }

    pub struct VmEntry: 148 {
        pub vm_id: u16,
        pub name: [u8; 16],
        pub vcpu_count: u16,
        pub vcpus: [VcpuEntry; crate::MAX_VCPUS],
    }

    pub struct Version: 24 {
        pub major: u32,
        pub minor: u32,
        pub features: u64,
        pub reserved: u64,
    }

    pub struct Switches: 16 {
        pub collector: u32,
        pub padding: u32,
        pub features: u64,
    }

    pub struct SamplingSetup: 1208 {
        /// Always 1.
        pub groups: u32,
        pub trigger_count: u32,
        pub initial: MsrList,
        pub start: MsrList,
        pub stop: MsrList,
        pub entry: MsrList,
        pub exit: MsrList,
    }

    pub struct SwitchTracingSetup: 728 {
        pub collector: u32,
        pub padding: u32,
        pub initial: MsrList,
        pub entry: MsrList,
        pub exit: MsrList,
    }

    pub struct CpuidQuery: 24 {
        pub leaf: u32,
        pub subleaf: u32,
        /// Out: EAX, EBX, ECX and EDX.
        pub registers: [u32; 4],
    }

    pub struct Status: 8 {
        pub samples_logged: u32,
        pub samples_dropped: u32,
    }

    pub struct RecordHeader: 32 {
        pub collector: u32,
        pub cpu: u16,
        pub data_type: u16,
        pub tsc: u64,
        pub payload_size: u64,
        pub reserved: u64,
    }

    pub struct Sample: 64 {
        pub vm_id: u16,
        pub padding: u16,
        pub task: u32,
        pub rip: u64,
        pub task_name: [u8; 16],
        pub cpu: u32,
        pub process: u32,
        pub overflow_status: u64,
        pub rflags: u32,
        pub cs: u32,
        pub reserved: u64,
    }

    pub struct SwitchRecord: 32 {
        pub entry_tsc: u64,
        pub exit_tsc: u64,
        pub exit_reason: u64,
        pub vm_id: u16,
        pub padding: [u16; 3],
    }
}
