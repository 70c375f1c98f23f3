//! The back end for AMD's SVM, over nested paging (APM volume 2, chapter 15).

mod events;
mod exit;
mod state;
mod switch;
mod vmcb;

use core::sync::atomic::{AtomicBool, Ordering};

use bulkhead_platform::virtualization::{Extension, svm::Capabilities};
use bulkhead_vmm::arch::{
    ApicMode, ArchVcpu, DR7_INITIAL, DebugControl, Event, Exit, OutOfFrames, Signals, VcpuSetup,
};
use x86_64::registers::model_specific::{Efer, EferFlags};

use self::{
    events::NmiMask,
    vmcb::{Vmcb, code},
};
use crate::guest::{
    self,
    debugger::Loan,
    event,
    pages::{Intercepts, Pages, msr_position},
    resident::Resident,
};

const VM_HSAVE_PA: u32 = 0xc001_0117;
const MSR_RANGES: [u32; 3] = [0, 0xc000_0000, 0xc001_0000];
/// Every guest has this address space identifier, and `bind` flushes it.
const ASID: u32 = 1;

pub struct Vcpu {
    registers: switch::Registers,
    vmcb: Pages<Vmcb>,
    host_state: Pages<Vmcb>,
    nmi_seen: &'static AtomicBool,
    nmi_mask: NmiMask,
    /// The guest is to exit again as soon as it has taken its event or left its shadow.
    exit_at_once: bool,
    /// The trap flag is ours, set to learn when an IRET is over.
    stepping_over_iret: bool,
    may_hypercall: bool,
    cr4_shadow: u64,
    efer_shadow: u64,
    debugger: Option<Loan>,
    resident: Resident,
    capabilities: Capabilities,
    ports: Intercepts<{ 3 * 4096 }>,
    msrs: Intercepts<{ 2 * 4096 }>,
}

/// Turns SVM on for this CPU.
pub fn enable() -> Result<(), OutOfFrames> {
    let save_area = Pages::<Vmcb>::zeroed()?.leak();
    // SAFETY: detection found SVM and that the firmware allows it. The page is the CPU's for good.
    unsafe {
        Efer::update(|efer| efer.insert(EferFlags::SECURE_VIRTUAL_MACHINE_ENABLE));
        x86::msr::wrmsr(VM_HSAVE_PA, save_area);
    }
    Ok(())
}

fn in_qemu() -> bool {
    const HYPERVISOR_LEAF: u32 = 0x4000_0000;
    core::arch::x86_64::__cpuid(HYPERVISOR_LEAF).ebx.to_le_bytes() == *b"TCGT"
}

impl Vcpu {
    /// QEMU arms breakpoints when an instruction writes DR7, and never from the VMCB.
    fn mirror_breakpoints(&self, armed: bool) {
        if self.debugger.is_some() && in_qemu() {
            let dr7 = if armed { self.vmcb.dr7 } else { DR7_INITIAL };
            // SAFETY: the hypervisor ignores a breakpoint that it hits itself.
            unsafe { x86::debugregs::dr7_write(x86::debugregs::Dr7(dr7 as usize)) };
        }
    }

    fn intercept_exceptions(&mut self) {
        self.vmcb.intercept_exceptions(event::intercepted_exceptions(self.debugger.is_some()));
        // Software for ACRN calls the hypervisor with Intel's instruction, which is undefined here.
        self.vmcb.intercept(code::UNDEFINED_OPCODE, self.may_hypercall);
    }
}

impl ArchVcpu for Vcpu {
    fn create(setup: VcpuSetup) -> Result<Self, OutOfFrames> {
        let Extension::Svm(capabilities) = guest::chosen().extension else {
            unreachable!("an SVM vCPU on a machine that runs VMX");
        };
        let mut vcpu = Self {
            registers: [0; 16],
            vmcb: Pages::zeroed()?,
            host_state: Pages::zeroed()?,
            nmi_seen: &guest::per_cpu().nmi_seen,
            nmi_mask: NmiMask::Open,
            exit_at_once: false,
            stepping_over_iret: false,
            may_hypercall: setup.may_hypercall,
            cr4_shadow: 0,
            efer_shadow: 0,
            debugger: None,
            resident: Resident::new(&[])?,
            capabilities,
            ports: Intercepts::all()?,
            msrs: Intercepts::all()?,
        };
        // SAFETY: the page is this vCPU's own, and only VMLOAD reads it.
        unsafe { switch::save_host_state(vcpu.host_state.address()) };

        let vmcb = &mut *vcpu.vmcb;
        code::ALWAYS.into_iter().chain(code::HIDDEN).for_each(|code| vmcb.intercept(code, true));
        vmcb.port_map = vcpu.ports.address();
        vmcb.msr_map = vcpu.msrs.address();
        vmcb.asid = ASID;
        vmcb.nested_control = vmcb::NESTED_PAGING;
        vmcb.nested_cr3 = setup.nested_root.as_usize() as u64;
        vmcb.interrupt_control = vmcb::VIRTUAL_INTERRUPT_IGNORES_TPR;
        vcpu.intercept_exceptions();
        vcpu.set_apic_mode(ApicMode::Emulated);
        Ok(vcpu)
    }

    fn bind(&mut self) {
        self.flush_tlb();
        self.resident.load();
        self.mirror_breakpoints(true);
    }

    fn unbind(&mut self) {
        self.mirror_breakpoints(false);
        self.resident.save();
    }

    fn reset(&mut self) {
        self.arrange(None, false);
        self.end_shadow();
        self.block_nmis(false);
        (self.exit_at_once, self.stepping_over_iret) = (false, false);
        self.resident.reset();
    }

    #[inline(always)]
    fn run(&mut self) -> Exit {
        switch::hold_events();
        if self.nmi_seen.load(Ordering::Relaxed) {
            core::hint::cold_path();
            self.nmi_seen.store(false, Ordering::Relaxed);
            switch::release_events();
            return Exit::HostNmi;
        }
        if self.exit_at_once {
            self.kick_self();
        }
        if self.resident.guard.is_active() {
            self.resident.guard.before_entry();
        }
        let (guest, host) = (self.vmcb.address(), self.host_state.address());
        let in_shadow = self.is_in_shadow();
        // SAFETY: events are held, and `create` prepared both VMCBs.
        unsafe { switch::run(&mut self.registers, guest, host, in_shadow) };
        if self.resident.guard.is_active() {
            switch::fill_return_predictor();
            self.resident.guard.after_exit();
        }
        switch::release_events();
        self.vmcb.tlb_control = 0;
        self.decode()
    }

    #[inline(always)]
    fn instruction_length(&self) -> Option<u8> {
        let next = match self.vmcb.exit_code {
            code::PORT_IO => self.vmcb.exit_info[1],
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
        self.vmcb.tlb_control = match self.capabilities.flush_by_asid {
            true => vmcb::FLUSH_THIS_GUEST,
            false => vmcb::FLUSH_EVERYTHING,
        };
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
        self.arrange(Some(event), self.awaits_interrupt_window());
    }

    fn take_event(&mut self) -> Option<Event> {
        let event = self.queued()?;
        if event == Event::Nmi {
            self.block_nmis(false);
        }
        self.arrange(None, self.awaits_interrupt_window());
        Some(event)
    }

    #[inline]
    fn accepts(&self) -> Signals {
        self.acceptable()
    }

    #[inline]
    fn await_window(&mut self, signals: Signals) {
        let interrupt = signals.contains(Signals::INTERRUPT);
        if interrupt != self.awaits_interrupt_window() {
            self.arrange(self.queued(), interrupt);
        }
        if signals.contains(Signals::NMI) {
            self.await_nmi_window();
        }
    }

    fn block_nmis(&mut self, blocked: bool) {
        self.nmi_mask = if blocked { NmiMask::Blocked } else { NmiMask::Open };
        self.vmcb.intercept(code::IRET, blocked);
    }

    fn pass_msr(&mut self, msr: u32, reads: bool, writes: bool) {
        if let Some(position) = msr_position(msr, &MSR_RANGES) {
            self.msrs.pass(2 * position, reads);
            self.msrs.pass(2 * position + 1, writes);
        }
    }

    fn pass_port(&mut self, port: u16, pass: bool) {
        self.ports.pass(port.into(), pass);
    }

    fn set_apic_mode(&mut self, mode: ApicMode) {
        let emulated = mode != ApicMode::Passthrough;
        for code in [code::INTERRUPT, code::HLT, code::READ_CR8, code::WRITE_CR8] {
            self.vmcb.intercept(code, emulated);
        }
        self.vmcb.interrupt_control &= !vmcb::VIRTUAL_MASKING;
        self.vmcb.interrupt_control |= if emulated { vmcb::VIRTUAL_MASKING } else { 0 };
    }

    /// This back end has no assisted mode.
    fn set_apic_status(&mut self, _: u8, _: u8) {}

    /// This back end has no assisted mode.
    fn set_eoi_exits(&mut self, _: [u64; 4]) {}

    fn set_debugger(&mut self, debugger: Option<DebugControl>) {
        self.mirror_breakpoints(false);
        if let Some(loan) = self.debugger.take() {
            loan.give_back(self);
        }
        self.debugger = debugger.map(|debugger| Loan::take(self, debugger));
        self.mirror_breakpoints(true);
        (code::READ_DR0..=code::WRITE_DR15)
            .chain([code::SOFTWARE_INTERRUPT])
            .for_each(|code| self.vmcb.intercept(code, debugger.is_some()));
        self.intercept_exceptions();
    }
}
