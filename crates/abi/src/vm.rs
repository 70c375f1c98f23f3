//! Creating a VM, and the state in which its vCPUs start.

use zerocopy::little_endian::U64;

/// A relative VM ID that names no VM.
pub const INVALID_VM_ID: u16 = 0xffff;
/// The most vCPUs of a post-launched VM: each needs a slot in the I/O request page.
pub const MAX_VCPUS: usize = 16;

bitflags::bitflags! {
    /// What a VM may do, and how it is treated.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct GuestFlags: u64 {
        const SECURE_WORLD = 1 << 0;
        const LAPIC_PASSTHROUGH = 1 << 1;
        const IO_COMPLETION_POLLING = 1 << 2;
        const HIDE_MTRR = 1 << 3;
        const REAL_TIME = 1 << 4;
        /// Bulkhead's own: the hypervisor provides COM1, on its tagged console.
        const HYPERVISOR_CONSOLE = 1 << 32;
    }
}

impl GuestFlags {
    /// The flags that [`VmCreation`] can ask for. It drops the others.
    pub const SETTABLE: Self = Self::all().difference(Self::HIDE_MTRR);
}

layouts! {
    pub struct VmCreation: 48 {
        /// Out: the relative ID.
        pub vm_id: u16,
        pub reserved0: u16,
        /// Out.
        pub vcpu_count: u16,
        pub reserved1: u16,
        /// A name padded with NULs, or a UUID. All zeros asks for any free slot.
        pub identity: [u8; 16],
        pub flags: u64,
        /// An address in the device model's process, which Linux reads back after the call.
        pub io_request_page: u64,
        /// A bit for each physical CPU. Zero means those of the scenario.
        pub cpu_affinity: u64,
    }

    pub struct DescriptorTable: 16 {
        pub limit: u16,
        pub base: U64,
        pub reserved: [u16; 3],
    }

    /// The state in which a vCPU starts.
    ///
    /// The hypervisor supplies the rest. Data segments have base 0, and span 4 GiB if CR0.PE is
    /// set and 64 KiB if not. LDTR and TR have base 0 and span 64 KiB.
    pub struct VcpuRegs: 296 {
        pub vcpu: u16,
        pub reserved0: [u16; 3],
        /// In the order of instruction encoding: RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8 to R15.
        pub general: [u64; 16],
        pub gdt: DescriptorTable,
        pub idt: DescriptorTable,
        pub rip: u64,
        pub cs_base: u64,
        pub cr0: u64,
        pub cr4: u64,
        pub cr3: u64,
        pub efer: u64,
        pub rflags: u64,
        pub reserved1: [u64; 4],
        /// In the format of the VMCS.
        pub cs_access_rights: u32,
        pub cs_limit: u32,
        pub reserved2: [u32; 3],
        pub cs: u16,
        pub ss: u16,
        pub ds: u16,
        pub es: u16,
        pub fs: u16,
        pub gs: u16,
        pub ldtr: u16,
        pub tr: u16,
        pub padding: u32,
    }
}

impl VmCreation {
    /// ACRN 2.5 named its post-launched VMs by these UUIDs: two standard ones, in order.
    pub const STANDARD_UUIDS: [[u8; 16]; 2] = [
        0xd2795438_25d6_11e8_864e_cb7a18b34643_u128.to_be_bytes(),
        0x615db82a_e189_4b4f_8dbb_d321343e4ab3_u128.to_be_bytes(),
    ];
    pub const REAL_TIME_UUID: [u8; 16] = 0x495ae2e5_2603_4d64_af76_d4bc5a8ec0e5_u128.to_be_bytes();
}

/// The text of a field that is padded with NULs, if it is UTF-8.
pub fn padded_text(field: &[u8]) -> Option<&str> {
    core::str::from_utf8(field.split(|&byte| byte == 0).next()?).ok()
}

/// `text` as a field that is padded with NULs, if that leaves room for one.
pub fn pad_text<const N: usize>(text: &str) -> Option<[u8; N]> {
    let mut field = [0; N];
    field[..N - 1].get_mut(..text.len())?.copy_from_slice(text.as_bytes());
    Some(field)
}
