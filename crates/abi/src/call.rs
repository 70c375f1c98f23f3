//! The calling convention: `vmcall` with the ID in R8, parameters in RDI and RSI, the result in RAX.
//!
//! A pointer is a guest-physical address of the caller. A VM is named by its distance from the
//! Service VM in the hypervisor's table.

/// EBX, ECX and EDX of CPUID leaf 0x4000_0000.
pub const CPUID_SIGNATURE: u32 = u32::from_le_bytes(*b"ACRN");
/// The interrupt that tells the Service VM's first vCPU of a new I/O request.
pub const DEFAULT_UPCALL_VECTOR: u8 = 0xf3;

numbered! {
    /// A hypercall, by the exact value of R8.
    pub enum Id: u64 {
        GetApiVersion = 0x8000_0000,
        OfflineCpu = 0x8000_0001,
        SetCallbackVector = 0x8000_0002,
        GetPlatformInfo = 0x8000_0003,
        CreateVm = 0x8000_0010,
        DestroyVm = 0x8000_0011,
        StartVm = 0x8000_0012,
        PauseVm = 0x8000_0013,
        CreateVcpu = 0x8000_0014,
        ResetVm = 0x8000_0015,
        SetVcpuRegs = 0x8000_0016,
        InjectMsi = 0x8000_0023,
        MonitorInterrupts = 0x8000_0024,
        SetIrqLine = 0x8000_0025,
        SetIoRequestPage = 0x8000_0030,
        NotifyRequestFinish = 0x8000_0031,
        GpaToHpa = 0x8000_0041,
        SetMemoryRegions = 0x8000_0042,
        WriteProtectPage = 0x8000_0043,
        SetPassthroughInterrupt = 0x8000_0053,
        ResetPassthroughInterrupt = 0x8000_0054,
        AssignPciDevice = 0x8000_0055,
        DeassignPciDevice = 0x8000_0056,
        AssignMmioDevice = 0x8000_0057,
        DeassignMmioDevice = 0x8000_0058,
        AddVirtualDevice = 0x8000_0059,
        RemoveVirtualDevice = 0x8000_005a,
        SetupSharedBuffer = 0x8000_0060,
        SetupNpkLog = 0x8000_0061,
        Profiling = 0x8000_0062,
        GetHardwareInfo = 0x8000_0063,
        InitializeSecureWorld = 0x8000_0070,
        WorldSwitch = 0x8000_0071,
        SaveRestoreSecureWorld = 0x8000_0072,
        GetCpuPowerState = 0x8000_0080,
    }

    /// Why a call failed, with Linux's numbers.
    #[derive(thiserror::Error)]
    pub enum Errno: i32 {
        #[error("not permitted (EPERM)")]
        NotPermitted = 1,
        #[error("input or output failed (EIO)")]
        Io = 5,
        #[error("out of memory (ENOMEM)")]
        NoMemory = 12,
        #[error("access denied (EACCES)")]
        Access = 13,
        #[error("bad address (EFAULT)")]
        Fault = 14,
        #[error("in use (EBUSY)")]
        Busy = 16,
        #[error("no such device (ENODEV)")]
        NoDevice = 19,
        #[error("invalid argument (EINVAL)")]
        Invalid = 22,
    }
}

impl Errno {
    /// What the caller finds in RAX: the number negated, and extended to 64 bits.
    pub const fn to_register(self) -> u64 {
        -(self as i64) as u64
    }
}
