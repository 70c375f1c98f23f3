//! The architectural state of an x86 CPU, as software sees it.
//!
//! Both back ends present their vCPUs through [`CpuState`], so nothing that uses it knows where
//! a register is really kept.

use bitflags::bitflags;

/// General registers, numbered as instructions encode them. R8 to R15 are 8 to 15.
pub mod gpr {
    pub const RAX: usize = 0;
    pub const RCX: usize = 1;
    pub const RDX: usize = 2;
    pub const RBX: usize = 3;
    pub const RSP: usize = 4;
    pub const RBP: usize = 5;
    pub const RSI: usize = 6;
    pub const RDI: usize = 7;
    pub const R8: usize = 8;
}

/// A 64-bit register other than a general one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Register {
    Rip,
    Rflags,
    Cr0,
    Cr2,
    Cr3,
    Cr4,
    /// Whoever sets CR0 or EFER keeps EFER.LMA right; a back end only follows it.
    Efer,
    Xcr0,
    /// One of the four page-directory pointers that PAE paging caches. A CPU that rereads them
    /// from memory instead ignores writes, and its caller must not rely on reads.
    Pdpte(u8),
    /// DR0 to DR3, DR6 or DR7.
    Debug(u8),
    Pat,
    Star,
    Lstar,
    Cstar,
    Sfmask,
    KernelGsBase,
    SysenterCs,
    SysenterEsp,
    SysenterEip,
    TscAux,
    /// What the CPU adds to the host's TSC to give the guest's.
    TscOffset,
    /// One of the four IA32_SGXLEPUBKEYHASH. Only a vCPU that may run ENCLS has them, and only where
    /// firmware has left them writable.
    LaunchKeyHash(u8),
}

/// A segment register, in instruction encoding order, or a descriptor-table register.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SegmentRegister {
    Es,
    Cs,
    Ss,
    Ds,
    Fs,
    Gs,
    Ldtr,
    Tr,
    /// Has only a base and a limit.
    Gdtr,
    /// Has only a base and a limit.
    Idtr,
}

bitflags! {
    /// A segment's attributes: bits 40 to 55 of its descriptor, less the limit.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct SegmentRights: u32 {
        const TYPE = 0xf;
        const CODE_OR_DATA = 1 << 4;
        const DPL = 3 << 5;
        const PRESENT = 1 << 7;
        const AVAILABLE = 1 << 12;
        const LONG = 1 << 13;
        const DEFAULT_32 = 1 << 14;
        const GRANULARITY = 1 << 15;
        /// Loaded with a null selector.
        const UNUSABLE = 1 << 16;
    }
}

impl SegmentRights {
    /// Of [`Self::TYPE`], in a code or data segment.
    pub const ACCESSED: Self = Self::from_bits_retain(1 << 0);
    /// Data that can be written, or code that can be read.
    pub const READ_WRITE: Self = Self::from_bits_retain(1 << 1);
    pub const EXPAND_DOWN: Self = Self::from_bits_retain(1 << 2);
    pub const CONFORMING: Self = Self::from_bits_retain(1 << 2);
    pub const CODE: Self = Self::from_bits_retain(1 << 3);

    pub const fn privilege(self) -> u8 {
        ((self.bits() & Self::DPL.bits()) >> Self::DPL.bits().trailing_zeros()) as u8
    }

    pub const fn at_privilege(level: u8) -> Self {
        Self::from_bits_retain((level as u32) << Self::DPL.bits().trailing_zeros())
    }

    pub fn is_readable(self) -> bool {
        self & (Self::CODE | Self::READ_WRITE) != Self::CODE
    }

    pub fn is_writable(self) -> bool {
        self & (Self::CODE | Self::READ_WRITE) == Self::READ_WRITE
    }
}

/// A segment register with its hidden part.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    pub selector: u16,
    pub base: u64,
    /// In bytes, whatever the granularity.
    pub limit: u32,
    pub rights: SegmentRights,
}

/// A fault or trap that the guest is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exception {
    pub vector: u8,
    pub error_code: Option<u32>,
    /// The address for CR2 in a page fault; the bits to set in DR6 in a debug exception.
    pub payload: u64,
}

impl Exception {
    pub const DEBUG: u8 = 1;
    pub const DOUBLE_FAULT: u8 = 8;
    pub const INVALID_TSS: u8 = 10;
    pub const NOT_PRESENT: u8 = 11;
    pub const STACK_FAULT: u8 = 12;
    pub const PROTECTION_FAULT: u8 = 13;
    pub const PAGE_FAULT: u8 = 14;

    pub const DIVIDE_ERROR: Self = Self::plain(0);
    pub const UNDEFINED_OPCODE: Self = Self::plain(6);
    pub const DEVICE_NOT_AVAILABLE: Self = Self::plain(7);
    pub const GENERAL_PROTECTION: Self = Self::with_code(Self::PROTECTION_FAULT, 0);
    pub const ALIGNMENT_CHECK: Self = Self::with_code(17, 0);

    pub const fn plain(vector: u8) -> Self {
        Self { vector, error_code: None, payload: 0 }
    }

    pub const fn with_code(vector: u8, code: u32) -> Self {
        Self { vector, error_code: Some(code), payload: 0 }
    }

    pub const fn page_fault(address: u64, code: u32) -> Self {
        Self { payload: address, ..Self::with_code(Self::PAGE_FAULT, code) }
    }

    /// Whether the instruction is run again afterwards, which the CPU tells the handler by setting
    /// RF in the flags that it saves. The others are traps, aborts, and #DB, which may be either.
    pub const fn is_fault(&self) -> bool {
        !matches!(self.vector, Self::DEBUG..=4 | Self::DOUBLE_FAULT | 18)
    }

    pub const fn debug(causes: u64) -> Self {
        Self { payload: causes, ..Self::plain(Self::DEBUG) }
    }
}

/// What began a task switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TaskSwitchCause {
    Call,
    Iret,
    Jump,
    /// An event whose entry in the IDT is a task gate.
    Gate,
}

/// A vCPU's registers. Values are the guest's own: bits that the hardware forces on are hidden.
///
/// Setters check nothing; the caller has made the checks that a CPU would. Each call may cost a
/// VMREAD or VMWRITE, so callers ask only for what they need.
pub trait CpuState {
    /// General register `index`, below 16.
    fn gpr(&self, index: usize) -> u64;
    fn set_gpr(&mut self, index: usize, value: u64);

    fn get(&self, register: Register) -> u64;
    fn set(&mut self, register: Register, value: u64);

    fn segment(&self, register: SegmentRegister) -> Segment;
    fn set_segment(&mut self, register: SegmentRegister, segment: Segment);

    /// The attributes alone, for less than the whole segment costs.
    fn segment_rights(&self, register: SegmentRegister) -> SegmentRights {
        self.segment(register).rights
    }

    /// Up to 15 bytes of the instruction that has just exited, if the CPU reports any.
    fn fetched_instruction(&self) -> &[u8] {
        &[]
    }

    /// The current privilege level.
    fn privilege(&self) -> u8;

    /// XMM register `index`, below 16.
    fn xmm(&self, index: usize) -> u128;
    fn set_xmm(&mut self, index: usize, value: u128);
}
