//! The back end for AMD's SVM, over nested paging (APM volume 2, chapter 15).

mod emulators;
mod events;
mod exit;
mod state;
mod switch;
mod vmcb;

use alloc::sync::Arc;
use core::sync::atomic::{AtomicBool, Ordering};

use bulkhead_hal::{
    ApicMode, ArchVcpu, BoundVcpu, DR7_INITIAL, DebugControl, Event, Exit, IoRegion, MsrAccess,
    NestedRoot, OutOfFrames, PageSize, PassedMsr, PendingEvents, VcpuSetup,
};
use bulkhead_platform::virtualization::svm::Capabilities;
use bulkhead_scenario::BusLocks;
use bulkhead_types::apic::ApicPage;
use x86_64::registers::model_specific::{Efer, EferFlags};

use self::events::NmiMask;
use self::vmcb::{Vmcb, code};
use super::common::pages::{ApicMsrs, Intercepts, Pages, msr_position};
use super::common::{
    EnableError, Settings, bus_locks, debugger::DebuggerLoan, event, resident::Resident,
};
use super::quirks::Quirks;
use crate::cpu::local;

const VM_HSAVE_PA: u32 = 0xc001_0117;
const MSR_RANGES: [u32; 3] = [0, 0xc000_0000, 0xc001_0000];
/// Every guest has this address space identifier, and `bind` flushes it.
const ASID: u32 = 1;

pub struct Vcpu {
    registers: switch::GeneralRegisters,
    vmcb: Pages<Vmcb>,
    host_state: Pages<Vmcb>,
    nmi_seen: &'static AtomicBool,
    nmi_mask: NmiMask,
    /// The guest is to exit again as soon as it has taken its event or left its shadow.
    exit_at_once: bool,
    /// The trap flag is ours, set to learn when an IRET is over.
    stepping_over_iret: bool,
    may_hypercall: bool,
    /// A SHUTDOWN has left the VMCB's saved state undefined (APM volume 2, section 15.14.3).
    is_shut_down: bool,
    cr0_shadow: u64,
    cr4_shadow: u64,
    efer_shadow: u64,
    debugger: Option<DebuggerLoan>,
    resident: Resident,
    capabilities: Capabilities,
    quirks: Quirks,
    /// The quirk `HOST_INTERRUPT_SHADOW`, which every entry asks for.
    needs_sti_shadow: bool,
    has_entry_quirks: bool,
    apic_page: Arc<ApicPage>,
    npt: NestedRoot,
    ports: Intercepts<{ 3 * 4096 }>,
    msrs: Intercepts<{ 2 * 4096 }>,
    apic_msrs: ApicMsrs,
}

pub struct Backend {
    pub(super) capabilities: Capabilities,
    pub(super) common: Settings,
}

impl Backend {
    pub(super) fn enable(&self) -> Result<(), EnableError> {
        let save_area = Pages::<Vmcb>::zeroed()?.leak();
        // SAFETY: detection found SVM and that the firmware allows it. The page is the CPU's for good.
        unsafe {
            Efer::update(|efer| efer.insert(EferFlags::SECURE_VIRTUAL_MACHINE_ENABLE));
            x86::msr::wrmsr(VM_HSAVE_PA, save_area);
        }
        let this = local::current();
        this.on_nmi.call_once(|| || local::current().nmi_seen.store(true, Ordering::Relaxed));
        let stray_traps = Quirks::STICKY_BREAKPOINTS | Quirks::LEAKED_SINGLE_STEP;
        this.ignores_debug_traps
            .store(self.common.quirks.intersects(stray_traps), Ordering::Relaxed);
        Ok(())
    }

    pub(super) fn largest_page(&self) -> PageSize {
        if self.capabilities.gigabyte_pages { PageSize::Size1G } else { PageSize::Size2M }
    }
}

impl Vcpu {
    fn set_msr_access(&mut self, MsrAccess { msr, reads, writes }: MsrAccess) {
        if let Some(position) = msr_position(msr, &MSR_RANGES) {
            self.msrs.pass(2 * position, reads);
            self.msrs.pass(2 * position + 1, writes);
        }
    }

    /// Arms or disarms a debugger's breakpoints on a CPU that ignores the VMCB's DR7.
    fn mirror_breakpoints(&self, armed: bool) {
        if self.debugger.is_some() && self.quirks.contains(Quirks::STICKY_BREAKPOINTS) {
            let dr7 = if armed { self.vmcb.dr7 } else { DR7_INITIAL };
            // SAFETY: with this quirk the hypervisor ignores a breakpoint that it hits itself.
            unsafe { x86::debugregs::dr7_write(x86::debugregs::Dr7(dr7 as usize)) };
        }
    }

    fn intercept_exceptions(&mut self) {
        self.vmcb.intercept_exceptions(event::intercepted_exceptions(self.debugger.is_some()));
        // Software for ACRN calls the hypervisor with Intel's instruction, which is undefined here.
        self.vmcb.intercept(code::UNDEFINED_OPCODE, self.may_hypercall);
        let faults_instead = self.may_hypercall && self.quirks.contains(Quirks::REWRITTEN_VMCALL);
        self.vmcb.intercept(code::PAGE_FAULT, faults_instead);
    }
}

impl ArchVcpu for Vcpu {
    type Backend = Backend;

    unsafe fn create(backend: &'static Backend, setup: VcpuSetup) -> Result<Self, OutOfFrames> {
        let mut vcpu = Self {
            registers: [0; 16],
            vmcb: Pages::zeroed()?,
            host_state: Pages::zeroed()?,
            nmi_seen: &local::current().nmi_seen,
            nmi_mask: NmiMask::Open,
            exit_at_once: false,
            stepping_over_iret: false,
            may_hypercall: setup.may_hypercall,
            is_shut_down: false,
            cr0_shadow: 0,
            cr4_shadow: 0,
            efer_shadow: 0,
            debugger: None,
            resident: Resident::new(&backend.common, &[], setup.clos)?,
            capabilities: backend.capabilities,
            quirks: backend.common.quirks,
            needs_sti_shadow: backend.common.quirks.contains(Quirks::HOST_INTERRUPT_SHADOW),
            has_entry_quirks: backend.common.quirks.intersects(emulators::ENTRY_QUIRKS),
            apic_page: setup.apic_page,
            npt: setup.nested_root,
            ports: Intercepts::all()?,
            msrs: Intercepts::all()?,
            apic_msrs: ApicMsrs::ALL_INTERCEPTED,
        };
        // SAFETY: the page is this vCPU's own, and only VMLOAD reads it.
        unsafe { switch::save_host_state(vcpu.host_state.address()) };

        let vmcb = &mut *vcpu.vmcb;
        code::ALWAYS.into_iter().chain(code::HIDDEN).for_each(|code| vmcb.intercept(code, true));
        let stops_bus_locks = bus_locks::policy() != BusLocks::Allow;
        vmcb.intercept(code::BUS_LOCK, stops_bus_locks && backend.capabilities.bus_lock_threshold);
        vmcb.iopm_base_pa = vcpu.ports.address();
        vmcb.msrpm_base_pa = vcpu.msrs.address();
        vmcb.asid = ASID;
        vmcb.nested_control = vmcb::NP_ENABLE;
        vmcb.n_cr3 = vcpu.npt.address().as_u64();
        vmcb.interrupt_control = vmcb::V_IGN_TPR;
        vcpu.intercept_exceptions();
        vcpu.set_apic_mode(ApicMode::Emulated, 0);
        Ok(vcpu)
    }

    unsafe fn bind(&mut self) {
        self.flush_tlb();
        self.resident.load();
        self.mirror_breakpoints(true);
    }

    unsafe fn unbind(&mut self) {
        self.mirror_breakpoints(false);
        self.resident.save();
    }
}

impl BoundVcpu for Vcpu {
    fn reset(&mut self) {
        // The VMM sets every register that it can name, and nothing else may outlive the SHUTDOWN.
        if core::mem::take(&mut self.is_shut_down) {
            self.vmcb.clear_state();
        }
        self.vmcb.spec_ctrl = 0;
        self.set_injection(None, false);
        self.end_shadow();
        self.block_nmis(false);
        (self.exit_at_once, self.stepping_over_iret) = (false, false);
        self.resident.reset();
    }

    #[inline(always)]
    fn run(&mut self) -> Exit {
        if self.has_entry_quirks
            && let Some(exit) = self.make_up_for_quirks()
        {
            return exit;
        }
        switch::clgi();
        if self.nmi_seen.load(Ordering::Relaxed) {
            core::hint::cold_path();
            self.nmi_seen.store(false, Ordering::Relaxed);
            switch::stgi();
            return Exit::HostNmi;
        }
        if self.exit_at_once {
            self.kick_self();
        }
        if self.resident.guard.is_active() {
            self.resident.guard.before_entry();
        }
        let (guest, host) = (self.vmcb.address(), self.host_state.address());
        let sti_shadow = self.is_in_shadow() & self.needs_sti_shadow;
        // SAFETY: GIF is clear, and `create` prepared both VMCBs.
        unsafe { switch::run(&mut self.registers, guest, host, sti_shadow) };
        if self.resident.guard.is_active() {
            switch::fill_return_predictor();
            self.resident.guard.after_exit();
        }
        switch::stgi();
        self.vmcb.tlb_control = 0;
        self.decode()
    }

    #[inline(always)]
    fn instruction_length(&self) -> Option<u8> {
        let next = match self.vmcb.exit_code {
            code::IOIO => self.vmcb.exit_info[1],
            _ if self.capabilities.next_rip => self.vmcb.next_rip,
            _ => 0,
        };
        // Zero is also what a CPU with next-RIP saves when it does not know.
        (next != 0).then(|| next.wrapping_sub(self.vmcb.rip) as u8)
    }

    #[inline(always)]
    fn end_shadow(&mut self) {
        self.vmcb.interrupt_state &= !vmcb::INTERRUPT_SHADOW;
    }

    fn flush_tlb(&mut self) {
        let by_asid = self.capabilities.flush_by_asid;
        self.vmcb.tlb_control =
            if by_asid { vmcb::FLUSH_THIS_GUEST } else { vmcb::FLUSH_EVERYTHING };
    }

    fn inject(&mut self, event: Event) {
        match event {
            Event::Nmi => self.block_nmis(true),
            Event::Software { length, .. } => {
                // The CPU pushes one or the other, depending on whether it has next-RIP.
                self.vmcb.rip = self.vmcb.rip.wrapping_add(length.into());
                self.vmcb.next_rip = self.vmcb.rip;
            }
            _ => {}
        }
        self.set_injection(Some(event), self.awaits_interrupt_window());
    }

    fn take_event(&mut self) -> Option<Event> {
        let event = self.queued()?;
        if event == Event::Nmi {
            self.block_nmis(false);
        }
        self.set_injection(None, self.awaits_interrupt_window());
        Some(event)
    }

    #[inline]
    fn accepts(&self) -> PendingEvents {
        self.acceptable()
    }

    #[inline]
    fn request_window(&mut self, events: PendingEvents) {
        let interrupt = events.contains(PendingEvents::INTERRUPT);
        if interrupt != self.awaits_interrupt_window() {
            self.set_injection(self.queued(), interrupt);
        }
        if events.contains(PendingEvents::NMI) {
            self.await_nmi_window();
        }
    }

    fn block_nmis(&mut self, blocked: bool) {
        self.nmi_mask = if blocked { NmiMask::Blocked } else { NmiMask::Open };
        self.vmcb.intercept(code::IRET, blocked);
    }

    fn pass_msr(&mut self, msr: PassedMsr, pass: bool) {
        self.set_msr_access(MsrAccess { msr: msr as u32, reads: pass, writes: pass });
    }

    fn pass_ports(&mut self, ports: &IoRegion) {
        self.ports.pass_ports(ports);
    }

    /// This back end has no APICv, and must not hand the host's APIC out in its name.
    fn set_apic_mode(&mut self, mode: ApicMode, tsc_offset: u64) {
        let mode = if mode == ApicMode::Passthrough { mode } else { ApicMode::Emulated };
        self.apic_msrs.change_to(mode, tsc_offset).for_each(|access| self.set_msr_access(access));
        let emulated = mode != ApicMode::Passthrough;
        for code in [code::INTR, code::HLT, code::READ_CR8, code::WRITE_CR8] {
            self.vmcb.intercept(code, emulated);
        }
        self.vmcb.interrupt_control &= !vmcb::V_INTR_MASKING;
        self.vmcb.interrupt_control |= if emulated { vmcb::V_INTR_MASKING } else { 0 };
    }

    /// This back end has no APICv.
    fn set_interrupt_status(&mut self, _: u8, _: u8) {}

    /// This back end has no APICv.
    fn set_eoi_exit_bitmap(&mut self, _: [u64; 4]) {}

    fn set_debugger(&mut self, debugger: Option<DebugControl>) {
        self.mirror_breakpoints(false);
        if let Some(loan) = self.debugger.take() {
            loan.give_back(self);
        }
        self.debugger = debugger.map(|debugger| DebuggerLoan::take(self, debugger));
        self.mirror_breakpoints(true);
        (code::READ_DR0..=code::WRITE_DR15)
            .chain([code::SWINT])
            .for_each(|code| self.vmcb.intercept(code, debugger.is_some()));
        self.intercept_exceptions();
    }
}
