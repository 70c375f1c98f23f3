//! What a back end implements. Nothing above these traits knows VMX from SVM.

use alloc::sync::Arc;

use bitflags::bitflags;
use bulkhead_types::{
    apic::{self, *},
    cpu_state::CpuState,
    msr::IA32_TSC_DEADLINE,
    ram::Ram,
};

use crate::{Event, Exit, IoRegion, NestedRoot, OutOfFrames, PassedMsr, PendingEvents};

bitflags! {
    /// What this CPU's virtualization can do beyond the required minimum.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Capabilities: u32 {
        /// [`ApicMode::Apicv`] works.
        const APICV = 1 << 0;
        /// [`ApicMode::Passthrough`] works, if the host's APIC is in x2APIC mode.
        const APIC_PASSTHROUGH = 1 << 1;
        /// Guests can run RDTSCP and RDPID, and TSC_AUX is switched.
        const RDTSCP = 1 << 2;
        const INVPCID = 1 << 3;
        /// Guests can run XSAVES, with IA32_XSS zero.
        const XSAVES = 1 << 4;
        /// IA32_SPEC_CTRL is switched, so guests may have it and IA32_PRED_CMD.
        const SPECULATION_CONTROL = 1 << 5;
        /// The CPU sets the accessed bit of PAE PDPTEs, where the manuals reserve it.
        const ACCESSED_PDPTES = 1 << 6;
    }
}

/// How much of the local APIC the hardware provides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ApicMode {
    /// None of it. Accesses to CR8 exit as [`Exit::Emulate`].
    Emulated,
    /// APICv: the CPU delivers interrupts from the [`ApicPage`] and keeps CR8 there. With `x2apic`
    /// it also serves most x2APIC MSRs.
    Apicv { x2apic: bool },
    /// The guest has the real APIC: neither interrupts, HLT nor CR8 exit. NMIs still do.
    Passthrough,
}

/// Whether a guest reads and writes an MSR without a VM exit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MsrAccess {
    pub msr: u32,
    pub reads: bool,
    pub writes: bool,
}

impl ApicMode {
    /// What goes into the MSR bitmap for each of the APIC's MSRs. A real APIC's deadline is in the
    /// host's time, so the guest has it only while `tsc_offset` is zero.
    pub fn msr_access(self, tsc_offset: u64) -> impl Iterator<Item = MsrAccess> {
        let direct = self == Self::Passthrough && tsc_offset == 0;
        let deadline = MsrAccess { msr: IA32_TSC_DEADLINE, reads: direct, writes: direct };
        let offsets = (0..=SELF_IPI).step_by(STRIDE.into());
        offsets.map(move |offset| self.register_access(offset)).chain([deadline])
    }

    fn register_access(self, offset: u16) -> MsrAccess {
        /// Through any other register of a real APIC, a guest could reach another CPU, or have its
        /// own sent INIT or an SMI.
        const HARMLESS: [u16; 7] = [TPR, EOI, ESR, LVT_TIMER, INITIAL_COUNT, DIVIDE, SELF_IPI];
        /// The writes that APICv applies to the page by itself.
        const VIRTUALIZED: [u16; 3] = [TPR, EOI, SELF_IPI];
        /// The timer's counts and the ICR's high half cannot be read from that page.
        const NOT_IN_PAGE: [u16; 3] = [INITIAL_COUNT, CURRENT_COUNT, ICR];

        let (reads, writes) = match self {
            Self::Apicv { x2apic: true } => {
                (!NOT_IN_PAGE.contains(&offset), VIRTUALIZED.contains(&offset))
            }
            Self::Passthrough if HARMLESS.contains(&offset) => (true, true),
            Self::Passthrough => (matches!(offset, PPR | ISR..ESR | CURRENT_COUNT), false),
            _ => (false, false),
        };
        MsrAccess { msr: apic::msr_of(offset), reads: reads && apic::is_readable(offset), writes }
    }
}

/// What a vCPU keeps for life.
pub struct VcpuSetup {
    pub nested_root: NestedRoot,
    pub apic_page: Arc<ApicPage>,
    /// A CPU that lacks `vmcall` must report #UD as [`Exit::Undefined`], so that it can be emulated.
    pub may_hypercall: bool,
    /// The bits of CR4 that the guest may set. Setting any other exits as [`Exit::Emulate`].
    pub allowed_cr4: u64,
    /// Its VM has part of SGX's enclave page cache. Otherwise ENCLS must give #UD.
    pub may_run_encls: bool,
    /// Its class of service (CLOS), if the scenario allocates caches or bandwidth.
    pub clos: Option<u32>,
    /// A more important VM needs this vCPU's physical CPU to take its interrupts promptly.
    pub must_yield_promptly: bool,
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

/// The life of a back end's vCPU. Only [`PhysicalCpu`](crate::PhysicalCpu) calls these methods, and
/// it keeps the vCPU, so safe code sees one only while it is bound.
pub trait ArchVcpu: BoundVcpu + Sized + 'static {
    /// What the vCPUs of a machine have in common.
    type Backend: 'static;

    /// A vCPU that is not bound, with every port and MSR intercepted and an emulated APIC.
    ///
    /// # Safety
    /// This CPU is ready to run guests, and has no vCPU bound. The new one never leaves this CPU,
    /// and is used as a [`BoundVcpu`] only while it is bound.
    unsafe fn create(
        backend: &'static Self::Backend,
        setup: VcpuSetup,
    ) -> Result<Self, OutOfFrames>;

    /// Loads all of the vCPU's state into this CPU, so that nothing of the previous one shows.
    ///
    /// # Safety
    /// No vCPU is bound.
    unsafe fn bind(&mut self);

    /// Saves that state.
    ///
    /// # Safety
    /// This vCPU is bound.
    unsafe fn unbind(&mut self);
}

/// A vCPU whose state is in the CPU. Dispatch to it is static, so the methods that common exits use
/// are inlined.
pub trait BoundVcpu: CpuState {
    /// Forgets queued events, windows and blocking, and resets the FPU and all XSAVE state. The
    /// caller then sets every register and segment.
    fn reset(&mut self);

    /// Runs the guest until its next VM exit.
    fn run(&mut self) -> Exit;

    /// Follows each [`Exit::HostInterrupt`] and [`Exit::HostNmi`], for a back end that must look at
    /// the guest's RAM then.
    fn finish_host_exit(&mut self, _ram: &impl Ram)
    where
        Self: Sized,
    {
    }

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
    fn accepts(&self) -> PendingEvents;
    /// Asks for an [`Exit::InterruptWindow`] as soon as the guest accepts one of `events`. That exit, or
    /// the next call, ends the request.
    fn request_window(&mut self, events: PendingEvents);
    /// Blocks or unblocks NMIs, as a task switch for an NMI or an IRET does.
    fn block_nmis(&mut self, blocked: bool);

    /// Lets the guest reach the MSR itself, or takes it back.
    fn pass_msr(&mut self, msr: PassedMsr, pass: bool);
    /// Lets the guest reach physical ports itself.
    fn pass_ports(&mut self, ports: &IoRegion);

    /// Also sets the MSR bitmap as [`ApicMode::msr_access`] says.
    fn set_apic_mode(&mut self, mode: ApicMode, tsc_offset: u64);
    /// With APICv: sets RVI and SVI, the highest vectors in the page's IRR and ISR.
    fn set_interrupt_status(&mut self, rvi: u8, svi: u8);
    /// With APICv: the vectors whose EOI exits.
    fn set_eoi_exit_bitmap(&mut self, vectors: [u64; 4]);

    /// Attaches or detaches a debugger. While one is attached, #DB and INT3 are its own.
    fn set_debugger(&mut self, control: Option<DebugControl>);
}
