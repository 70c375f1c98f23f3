//! What a back end implements. Nothing above these traits knows VMX from SVM.
//!
//! A vCPU is created, used and dropped on one physical CPU. At most one vCPU is bound to that CPU
//! at a time, and every method but `create` and `bind` is called only while it is.

use alloc::{boxed::Box, sync::Arc};
use core::any::Any;

use bitflags::bitflags;
pub use bulkhead_emulator::state::TaskSwitchCause;
use bulkhead_emulator::state::{CpuState, Exception};

pub use bulkhead_types::apic::ApicPage;

use crate::address::{GuestPhys, HostPhys};

/// The hypervisor's pool of frames is empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the hypervisor has no frames left for page tables and vCPUs")]
pub struct OutOfFrames;

/// The part of a back end that belongs to no vCPU.
pub trait Backend: Sync {
    fn capabilities(&self) -> Capabilities;

    /// A new table that maps nothing.
    fn nested_table(&self) -> Result<Box<dyn NestedTable>, OutOfFrames>;
}

bitflags! {
    /// What this CPU's virtualization can do beyond the required minimum.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Capabilities: u32 {
        /// [`ApicMode::Assisted`] works.
        const VIRTUAL_INTERRUPTS = 1 << 0;
        /// [`ApicMode::Passthrough`] works, if the host's APIC is in x2APIC mode.
        const APIC_PASSTHROUGH = 1 << 1;
        /// Guests can run RDTSCP and RDPID, and TSC_AUX is switched.
        const RDTSCP = 1 << 2;
        const INVPCID = 1 << 3;
        /// Guests can run XSAVES, with IA32_XSS zero.
        const XSAVES = 1 << 4;
        /// IA32_SPEC_CTRL is switched, so guests may have it and IA32_PRED_CMD.
        const SPECULATION_CONTROL = 1 << 5;
        /// A defect: just before an exit for the host, the CPU may deliver a virtual interrupt
        /// that the guest has masked.
        const FALSE_DELIVERIES = 1 << 6;
    }
}

bitflags! {
    /// Kinds of access to memory.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Rights: u8 {
        const READ = 1 << 0;
        const WRITE = 1 << 1;
        const EXECUTE = 1 << 2;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    WriteBack,
    /// Device memory. The guest's own PAT may still make it write-combining.
    Uncached,
}

/// Where a guest-physical address leads, and on what terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub target: HostPhys,
    /// Always includes `READ`.
    pub rights: Rights,
    pub caching: Caching,
}

/// A guest-physical address space, of 48 bits. Addresses and sizes are multiples of 4 KiB.
///
/// Changes flush no TLB. Dropping the table frees all its frames.
pub trait NestedTable: Send + Sync {
    fn root(&self) -> HostPhys;

    /// Maps a range with the largest pages that fit, replacing whatever was there. On failure,
    /// part of the range may be mapped.
    fn map(&mut self, start: GuestPhys, size: usize, mapping: Mapping) -> Result<(), OutOfFrames>;

    /// Unmaps whatever is mapped in a range, splitting large pages that straddle its ends. The
    /// time taken follows what is mapped there, not the size of the range. Levels that fall
    /// empty are reused, so a mapping that keeps moving does not make the table grow.
    fn unmap(&mut self, start: GuestPhys, size: usize) -> Result<(), OutOfFrames>;

    /// The first mapped address at or after `from`.
    fn next_mapped(&self, from: GuestPhys) -> Option<GuestPhys>;

    /// The mapping of this very byte, and how many bytes from it lie in the same hardware page.
    fn lookup(&self, address: GuestPhys) -> Option<(Mapping, usize)>;
}

/// How much of the local APIC the hardware provides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ApicMode {
    /// None of it. Accesses to CR8 exit as [`Exit::Emulate`].
    Emulated,
    /// The CPU delivers interrupts from the [`ApicPage`] and keeps CR8 there. With `x2apic` it also
    /// serves the x2APIC MSRs that are not intercepted.
    Assisted { x2apic: bool },
    /// The guest has the real APIC: neither interrupts, HLT nor CR8 exit. NMIs still do.
    Passthrough,
}

/// What a vCPU keeps for life.
pub struct VcpuSetup {
    pub nested_root: HostPhys,
    pub apic_page: Arc<ApicPage>,
    /// A CPU that lacks `vmcall` must report #UD as [`Exit::Undefined`], so that it can be emulated.
    pub may_hypercall: bool,
    /// The bits of CR4 that the guest may set. Setting any other exits as [`Exit::Emulate`].
    pub allowed_cr4: u64,
}

/// Something to deliver through the guest's interrupt table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Interrupt(u8),
    Nmi,
    /// The caller has already put the payload in CR2 or DR6, and dropped the error code in real mode.
    Exception(Exception),
    /// INT n, INT3, INTO or INT1, with RIP still at the instruction.
    Software {
        vector: u8,
        length: u8,
    },
}

bitflags! {
    /// Kinds of asynchronous event.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Signals: u8 {
        const INTERRUPT = 1 << 0;
        const NMI = 1 << 1;
    }
}

/// Why the guest stopped running. RIP is still at the instruction, unless a variant says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Cpuid,
    /// IN or OUT of 1, 2 or 4 bytes. The string forms exit as [`Exit::Emulate`].
    PortRead {
        port: u16,
        size: u8,
    },
    PortWrite {
        port: u16,
        size: u8,
    },
    MsrRead,
    MsrWrite,
    /// The nested table refused an access. An event that was being delivered is queued again.
    NestedFault {
        address: GuestPhys,
        access: Rights,
        during_event: bool,
    },
    /// `vmcall` or `vmmcall`, in any ring.
    Hypercall,
    Halt,
    /// XSETBV. The caller checks the privilege level.
    SetXcr,
    /// INVD or WBINVD, which would stall other VMs and so do nothing.
    CacheFlush,
    /// An instruction for the emulator: string port I/O, a control-register access or, while a
    /// debugger is attached, a debug-register access.
    Emulate,
    /// An intercepted #UD, which may be the other vendor's hypercall instruction.
    Undefined,
    /// The guest is due this exception: one that was intercepted, or the fault that a hidden
    /// instruction (VMX, SVM, MONITOR, RDPMC and the like) gives.
    Exception(Exception),
    TaskSwitch {
        selector: u16,
        cause: TaskSwitchCause,
    },
    /// An interrupt for the host, which the host has already taken note of.
    HostInterrupt,
    /// An NMI arrived, while the guest ran or just before.
    HostNmi,
    /// Nothing is left to do but look at pending events: a window opened, for instance.
    Window,
    /// Nothing has changed, and the guest can go straight on.
    Spurious,
    /// The guest completed an EOI of a vector named in [`ArchVcpu::set_eoi_exits`].
    ApicEoi(u8),
    /// The guest completed a write to this offset of the [`ApicPage`], which needs checking.
    ApicWrite(u16),
    /// A debugger's breakpoint, watchpoint or step, with the causes in the layout of DR6.
    DebugTrap(u64),
    /// INT3, while a debugger is attached. On SVM, INT n and INTO then exit so too.
    Breakpoint,
    MachineCheck,
    TripleFault,
    /// The CPU refused the guest's state, or exited for a reason that we do not know.
    Failed {
        what: &'static str,
        code: u64,
    },
}

/// DR6 with no cause set.
pub const DR6_INITIAL: u64 = 0xffff_0ff0;
/// DR7 with nothing enabled.
pub const DR7_INITIAL: u64 = 1 << 10;

/// What a debugger outside the guest asks for. It takes the debug registers from the guest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DebugControl {
    pub addresses: [u64; 4],
    pub dr7: u64,
    pub single_step: bool,
}

/// One virtual CPU. Dispatch to it is static, so the methods that common exits use are inlined.
/// It never leaves the physical CPU that created it.
pub trait ArchVcpu: CpuState + Any {
    /// A vCPU that is not bound, with every port and MSR intercepted and an emulated APIC. No
    /// other vCPU is bound during this call.
    fn create(setup: VcpuSetup) -> Result<Self, OutOfFrames>
    where
        Self: Sized;

    /// Loads all of the vCPU's state into this CPU, so that nothing of the previous one shows.
    fn bind(&mut self);
    /// Saves that state. A vCPU is unbound before it is dropped.
    fn unbind(&mut self);

    /// Forgets queued events, windows and blocking, and resets the FPU and all XSAVE state. The
    /// caller then sets every [`Register`](bulkhead_emulator::state::Register) and segment.
    fn reset(&mut self);

    /// Runs the guest until its next exit.
    fn run(&mut self) -> Exit;

    /// The length of the instruction that exited, if the CPU reports it. Not for exits that go to
    /// the emulator.
    fn instruction_length(&self) -> Option<u8>;
    /// Ends the one-instruction interrupt shadow of STI and MOV SS.
    fn end_shadow(&mut self);

    /// Drops this vCPU's cached translations, both the guest's own and nested ones.
    fn flush_tlb(&mut self);

    /// Queues an event for the next entry, replacing any other.
    fn inject(&mut self, event: Event);
    /// Withdraws the queued event: one that was injected, or whose delivery an exit interrupted.
    fn take_event(&mut self) -> Option<Event>;
    /// What the guest could take at its next entry. Nothing, while an event is queued.
    fn accepts(&self) -> Signals;
    /// Asks for an [`Exit::Window`] as soon as the guest accepts one of `signals`. That exit, or
    /// the next call, ends the request.
    fn await_window(&mut self, signals: Signals);
    /// Blocks or unblocks NMIs, as a task switch for an NMI or an IRET does.
    fn block_nmis(&mut self, blocked: bool);

    /// Lets the guest reach the MSR itself, or takes it back. Only for MSRs that `bind` switches,
    /// commands with no state, and those of the local APIC in the modes that provide it.
    fn pass_msr(&mut self, msr: u32, reads: bool, writes: bool);
    /// Lets the guest reach the physical port itself, or takes it back.
    fn pass_port(&mut self, port: u16, pass: bool);

    fn set_apic_mode(&mut self, mode: ApicMode);
    /// In assisted mode: tells the CPU the highest vectors in the page's IRR and ISR.
    fn set_apic_status(&mut self, requested: u8, in_service: u8);
    /// In assisted mode: the vectors whose EOI exits.
    fn set_eoi_exits(&mut self, vectors: [u64; 4]);

    /// Attaches or detaches a debugger. While one is attached, #DB and INT3 are its own.
    fn set_debugger(&mut self, control: Option<DebugControl>);
}
