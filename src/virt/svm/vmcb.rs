//! The layout of the virtual machine control block (APM volume 2, appendix B).

use core::mem::offset_of;

use zerocopy::{FromBytes, IntoBytes};

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Vmcb {
    /// One bit for each of the first 192 exit codes.
    intercepts: [u32; 6],
    _reserved0: [u8; 0x28],
    pub iopm_base_pa: u64,
    pub msrpm_base_pa: u64,
    pub tsc_offset: u64,
    pub asid: u32,
    pub tlb_control: u32,
    pub interrupt_control: u32,
    pub v_intr_vector: u32,
    pub interrupt_state: u64,
    pub exit_code: u32,
    _exit_code_high: u32,
    pub exit_info: [u64; 2],
    /// EXITINTINFO.
    pub exit_int_info: EventWords,
    pub nested_control: u64,
    _reserved1: [u8; 0x10],
    /// EVENTINJ.
    pub event_inj: EventWords,
    pub n_cr3: u64,
    _reserved2: [u8; 0x10],
    pub next_rip: u64,
    pub fetched_length: u8,
    pub fetched: [u8; 15],
    _reserved3: [u8; 0x40],
    /// How many bus locks the guest may take before the next one exits.
    pub bus_lock_counter: u16,
    _rest_of_controls: [u8; 0x2de],

    /// ES, CS, SS, DS, FS, GS, GDTR, LDTR, IDTR and TR.
    pub segments: [SavedSegment; 10],
    _reserved4: [u8; 0x2b],
    pub cpl: u8,
    _reserved5: [u8; 4],
    pub efer: u64,
    _reserved6: [u8; 0x70],
    pub cr4: u64,
    pub cr3: u64,
    pub cr0: u64,
    pub dr7: u64,
    pub dr6: u64,
    pub rflags: u64,
    pub rip: u64,
    _reserved7: [u8; 0x58],
    pub rsp: u64,
    _reserved8: [u8; 0x18],
    pub rax: u64,
    pub star: u64,
    pub lstar: u64,
    pub cstar: u64,
    pub sfmask: u64,
    pub kernel_gs_base: u64,
    pub sysenter_cs: u64,
    pub sysenter_esp: u64,
    pub sysenter_eip: u64,
    pub cr2: u64,
    _reserved9: [u8; 0x20],
    pub pat: u64,
    _reserved10: [u8; 0x70],
    /// The guest's SPEC_CTRL, on a CPU that switches it. On others this is reserved, and stays zero.
    pub spec_ctrl: u64,
    _reserved11: [u8; 0x918],
}

const _: () = {
    assert!(offset_of!(Vmcb, iopm_base_pa) == 0x40);
    assert!(offset_of!(Vmcb, exit_code) == 0x70);
    assert!(offset_of!(Vmcb, event_inj) == 0xa8);
    assert!(offset_of!(Vmcb, next_rip) == 0xc8);
    assert!(offset_of!(Vmcb, bus_lock_counter) == 0x120);
    assert!(offset_of!(Vmcb, segments) == 0x400);
    assert!(offset_of!(Vmcb, efer) == 0x4d0);
    assert!(offset_of!(Vmcb, cr4) == 0x548);
    assert!(offset_of!(Vmcb, rsp) == 0x5d8);
    assert!(offset_of!(Vmcb, rax) == 0x5f8);
    assert!(offset_of!(Vmcb, pat) == 0x668);
    assert!(offset_of!(Vmcb, spec_ctrl) == 0x6e0);
    assert!(size_of::<Vmcb>() == 0x1000);
};

#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct EventWords {
    pub word: u32,
    pub error_code: u32,
}

#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
pub struct SavedSegment {
    pub selector: u16,
    /// Bits 40 to 47 of the descriptor, then bits 52 to 55.
    pub attributes: u16,
    pub limit: u32,
    pub base: u64,
}

pub const FLUSH_EVERYTHING: u32 = 1;
pub const FLUSH_THIS_GUEST: u32 = 3;
pub const NP_ENABLE: u64 = 1 << 0;
pub const INTERRUPT_SHADOW: u64 = 1 << 0;

pub const V_TPR: u32 = 0xf;
pub const V_IRQ: u32 = 1 << 8;
/// With the highest V_INTR_PRIO.
pub const V_IGN_TPR: u32 = 0xf << 16 | 1 << 20;
/// The guest's IF masks only virtual interrupts, and the host's masks physical ones.
pub const V_INTR_MASKING: u32 = 1 << 24;

/// Exit codes (APM volume 2, appendix C). Each is also the number of the bit that intercepts it.
pub mod code {
    pub const READ_CR0: u32 = 0x00;
    pub const READ_CR4: u32 = 0x04;
    pub const READ_CR8: u32 = 0x08;
    pub const WRITE_CR0: u32 = 0x10;
    pub const WRITE_CR4: u32 = 0x14;
    pub const WRITE_CR8: u32 = 0x18;
    pub const READ_DR0: u32 = 0x20;
    pub const WRITE_DR15: u32 = 0x3f;
    pub const EXCEPTIONS: u32 = 0x40;
    pub const DEBUG: u32 = EXCEPTIONS + 1;
    pub const BREAKPOINT: u32 = EXCEPTIONS + 3;
    pub const UNDEFINED_OPCODE: u32 = EXCEPTIONS + 6;
    pub const PAGE_FAULT: u32 = EXCEPTIONS + 14;
    pub const ALIGNMENT_CHECK: u32 = EXCEPTIONS + 17;
    pub const MACHINE_CHECK: u32 = EXCEPTIONS + 18;
    pub const INTR: u32 = 0x60;
    pub const NMI: u32 = 0x61;
    /// The guest is about to take the virtual interrupt: the interrupt window.
    pub const VINTR: u32 = 0x64;
    /// A write to CR0 that changes more than TS and MP.
    pub const CR0_SEL_WRITE: u32 = 0x65;
    pub const RDPMC: u32 = 0x6f;
    pub const CPUID: u32 = 0x72;
    pub const IRET: u32 = 0x74;
    /// INT n. In QEMU, also INT3 and INTO.
    pub const SWINT: u32 = 0x75;
    pub const INVD: u32 = 0x76;
    pub const PAUSE: u32 = 0x77;
    pub const HLT: u32 = 0x78;
    pub const INVLPGA: u32 = 0x7a;
    pub const IOIO: u32 = 0x7b;
    pub const MSR: u32 = 0x7c;
    pub const SHUTDOWN: u32 = 0x7f;
    pub const VMRUN: u32 = 0x80;
    pub const VMMCALL: u32 = 0x81;
    pub const VMLOAD: u32 = 0x82;
    pub const VMSAVE: u32 = 0x83;
    pub const STGI: u32 = 0x84;
    pub const CLGI: u32 = 0x85;
    pub const SKINIT: u32 = 0x86;
    pub const WBINVD: u32 = 0x89;
    pub const MONITOR: u32 = 0x8a;
    pub const MWAIT: u32 = 0x8b;
    pub const XSETBV: u32 = 0x8d;
    pub const RDPRU: u32 = 0x8e;
    pub const BUS_LOCK: u32 = 0xa5;
    /// A nested page fault.
    pub const NPF: u32 = 0x400;
    pub const INVALID_STATE: u32 = u32::MAX;

    /// Instructions that guests are not told about, and so are undefined.
    pub const HIDDEN: [u32; 10] =
        [INVLPGA, VMRUN, VMLOAD, VMSAVE, STGI, CLGI, SKINIT, MONITOR, MWAIT, RDPRU];
    /// The other exits that every guest takes.
    pub const ALWAYS: [u32; 12] = [
        WRITE_CR4,
        CR0_SEL_WRITE,
        NMI,
        RDPMC,
        CPUID,
        INVD,
        IOIO,
        MSR,
        SHUTDOWN,
        VMMCALL,
        WBINVD,
        XSETBV,
    ];
}

impl Vmcb {
    /// Zeroes the state save area, with the fields that have no name here.
    pub fn clear_state(&mut self) {
        self.as_mut_bytes()[offset_of!(Self, segments)..].fill(0);
    }

    #[inline]
    pub fn intercept(&mut self, code: u32, on: bool) {
        let (word, bit) = (&mut self.intercepts[code as usize / 32], 1 << (code % 32));
        *word = if on { *word | bit } else { *word & !bit };
    }

    #[inline]
    pub fn intercepts(&self, code: u32) -> bool {
        self.intercepts[code as usize / 32] & 1 << (code % 32) != 0
    }

    pub fn intercept_exceptions(&mut self, vectors: u32) {
        self.intercepts[code::EXCEPTIONS as usize / 32] = vectors;
    }
}
