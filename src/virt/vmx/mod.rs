//! The back end for Intel's VMX, over EPT (SDM volume 3, chapters 24 to 30).

mod events;
mod exit;
mod false_delivery;
mod poller;
mod setup;
mod state;
mod switch;
mod vmcs;

use alloc::{sync::Arc, vec::Vec};
use core::arch::asm;

use bulkhead_hal::{
    ApicMode, ArchVcpu, BoundVcpu, DebugControl, Event, Exit, IoRegion, MsrAccess, NestedRoot,
    OutOfFrames, PageSize, PassedMsr, PendingEvents, VcpuSetup,
};
use bulkhead_platform::sgx;
use bulkhead_platform::virtualization::vmx::{
    Capabilities, OnExit, Paging, Pin, Primary, Secondary,
};
use bulkhead_scenario::BusLocks;
use bulkhead_types::apic::{ApicPage, IRR, ISR};
use bulkhead_types::ram::Ram;
use x86::bits64::vmx::{vmclear, vmptrld};

use self::events::Blocking;
use self::vmcs::{control, guest, ro};
use super::common::pages::{ApicMsrs, Intercepts, Pages, msr_position};
use super::common::resident::{Resident, SYSTEM_CALL_MSRS, launch_key_msrs};
use super::common::{EnableError, Settings, bus_locks, debugger::DebuggerLoan, event};
use super::quirks::Quirks;
use crate::cpu::{ThisCpu, local};

/// The low bits of an EPT pointer: write-back tables, four levels.
const EPT_POINTER_FLAGS: u64 = 6 | 3 << 3;
const MSR_RANGES: [u32; 2] = [0, 0xc000_0000];
/// The bitmaps for writes follow those for reads.
const FIRST_MSR_WRITE_BIT: usize = 2048 * 8;
const ACTIVE: u32 = 0;

pub struct Backend {
    pub(super) capabilities: Capabilities,
    pub(super) common: Settings,
}

impl Backend {
    pub(super) fn enable(&self) -> Result<(), EnableError> {
        setup::enable_vmx(&self.capabilities)?;
        local::current().on_nmi.call_once(|| abort_next_entry);
        Ok(())
    }

    pub(super) fn largest_page(&self) -> PageSize {
        let paging = self.capabilities.paging;
        if paging.contains(Paging::PAGES_2M | Paging::PAGES_1G) {
            PageSize::Size1G
        } else if paging.contains(Paging::PAGES_2M) {
            PageSize::Size2M
        } else {
            PageSize::Size4K
        }
    }
}

pub struct Vcpu {
    registers: Pages<switch::GeneralRegisters>,
    /// VMRESUME is all that the next entry takes: no launch, and no mitigations.
    entry_is_plain: bool,
    launched: bool,
    /// The last exit also reported a bus lock, which the VMM has yet to hear of.
    has_locked_bus: bool,
    /// CR0 and CR4 as the guest last set the bits that the hypervisor keeps.
    cr0_shadow: u64,
    cr4_shadow: u64,
    cr4_kept: u64,
    windows: PendingEvents,
    apic_mode: ApicMode,
    debugger: Option<DebuggerLoan>,
    poller: poller::Poller,
    resident: Resident,
    backend: &'static Backend,
    ept_pointer: u64,
    /// Keeps the table that `ept_pointer` leads to alive.
    _ept: NestedRoot,
    vmcs: setup::Region,
    ports: Intercepts<8192>,
    msrs: Intercepts<4096>,
    apic_msrs: ApicMsrs,
    apic_page: Arc<ApicPage>,
}

/// Makes the next entry fail before it touches the guest, which costs the usual entry nothing.
///
/// The NMI handler calls this. An invalid CR3-target count fails the entry's checks, and nothing
/// else uses that field, so no update of it can be torn. With no current VMCS the write has no
/// effect; if the current one is an unbound vCPU's, that vCPU later retries one entry.
fn abort_next_entry() {
    vmcs::write(control::CR3_TARGET_COUNT, u32::MAX);
}

impl Vcpu {
    fn make_current(&mut self) {
        // SAFETY: the region is a VMCS of ours, which `release` takes back before it is freed.
        unsafe { vmptrld(self.vmcs.address()) }.expect("the CPU refused its own VMCS revision");
    }

    /// Has the CPU write the VMCS back and forget it.
    fn release(&mut self) {
        // SAFETY: the region is a VMCS of ours.
        unsafe { vmclear(self.vmcs.address()) }.expect("the CPU refused a VMCS address");
    }

    fn write_primary_controls(&self) {
        let cr8_exiting = Primary::CR8_LOAD_EXITING | Primary::CR8_STORE_EXITING;
        let mut wanted = match self.apic_mode {
            ApicMode::Emulated => !Primary::TPR_SHADOW,
            ApicMode::Apicv { .. } => !cr8_exiting,
            ApicMode::Passthrough => !(Primary::TPR_SHADOW | cr8_exiting | Primary::HLT_EXITING),
        };
        wanted.set(
            Primary::INTERRUPT_WINDOW_EXITING,
            self.windows.contains(PendingEvents::INTERRUPT),
        );
        wanted.set(Primary::NMI_WINDOW_EXITING, self.windows.contains(PendingEvents::NMI));
        wanted.set(Primary::MOV_DR_EXITING, self.debugger.is_some());
        let controls = self.backend.capabilities.primary.with(wanted);
        vmcs::write(control::PRIMARY_PROCBASED_EXEC_CONTROLS, controls);
    }

    fn set_msr_access(&mut self, MsrAccess { msr, reads, writes }: MsrAccess) {
        if let Some(position) = msr_position(msr, &MSR_RANGES) {
            self.msrs.pass(position, reads);
            self.msrs.pass(FIRST_MSR_WRITE_BIT + position, writes);
        }
    }

    /// The first entry, any entry with mitigations or a prompt poller, and the one after a bus lock.
    #[inline(never)]
    fn enter_slow(&mut self) -> u32 {
        if self.has_locked_bus {
            self.has_locked_bus = false;
            return exit::BUS_LOCK;
        }
        self.poller.before_entry();
        self.resident.guard.before_entry();
        // SAFETY: the vCPU is bound, and `create` wrote the host state.
        let reason = unsafe {
            if self.launched {
                switch::run::<false>(&mut self.registers)
            } else {
                switch::run::<true>(&mut self.registers)
            }
        };
        self.resident.guard.after_exit();
        self.launched |= reason & exit::ENTRY_FAILED == 0;
        self.entry_is_plain =
            self.launched && !self.resident.guard.is_active() && !self.poller.is_prompt();
        reason
    }
}

impl Drop for Vcpu {
    fn drop(&mut self) {
        self.release();
    }
}

impl ArchVcpu for Vcpu {
    type Backend = Backend;

    unsafe fn create(backend: &'static Backend, setup: VcpuSetup) -> Result<Self, OutOfFrames> {
        let capabilities = &backend.capabilities;
        let mut resident_msrs = Vec::from(SYSTEM_CALL_MSRS);
        if setup.may_run_encls && sgx::has_launch_control(&ThisCpu) {
            resident_msrs.extend(launch_key_msrs());
        }
        let mut vcpu = Self {
            registers: Pages::zeroed()?,
            entry_is_plain: false,
            launched: false,
            has_locked_bus: false,
            cr0_shadow: 0,
            cr4_shadow: 0,
            cr4_kept: !(setup.allowed_cr4 & capabilities.cr4.allowed) | state::CR4_FORCED,
            windows: PendingEvents::empty(),
            apic_mode: ApicMode::Emulated,
            debugger: None,
            poller: poller::Poller::new(
                setup.must_yield_promptly
                    && backend.common.quirks.contains(Quirks::MASKED_HOST_INTERRUPTS),
            ),
            resident: Resident::new(&backend.common, &resident_msrs, setup.clos)?,
            backend,
            ept_pointer: setup.nested_root.address().as_u64() | EPT_POINTER_FLAGS,
            _ept: setup.nested_root,
            vmcs: setup::region(capabilities)?,
            ports: Intercepts::all()?,
            msrs: Intercepts::all()?,
            apic_msrs: ApicMsrs::ALL_INTERCEPTED,
            apic_page: setup.apic_page,
        };
        vcpu.release();
        vcpu.make_current();
        vcpu.write_host_state();
        vcpu.write_fixed_controls();
        // Each bit makes one of its functions exit. Without the control, nothing reads the field.
        let encls_exits = if setup.may_run_encls { 0 } else { u64::MAX };
        vmcs::write(control::ENCLS_EXITING_BITMAP_FULL, encls_exits);
        vcpu.set_apic_mode(ApicMode::Emulated, 0);
        events::clear_all();
        // The table's root may have been an earlier VM's.
        vcpu.flush_tlb();
        Ok(vcpu)
    }

    unsafe fn bind(&mut self) {
        self.make_current();
        self.resident.load();
    }

    /// A vCPU never changes CPU, so its VMCS stays active, and the next entry need not launch it.
    unsafe fn unbind(&mut self) {
        self.resident.save();
    }
}

impl BoundVcpu for Vcpu {
    fn reset(&mut self) {
        events::clear_all();
        self.request_window(PendingEvents::empty());
        self.resident.reset();
    }

    #[inline(always)]
    fn run(&mut self) -> Exit {
        let reason = if self.entry_is_plain {
            // SAFETY: the vCPU is bound and launched, and `create` wrote the host state.
            unsafe { switch::run::<false>(&mut self.registers) }
        } else {
            core::hint::cold_path();
            self.enter_slow()
        };
        self.decode(reason)
    }

    #[inline]
    fn finish_host_exit(&mut self, ram: &impl Ram) {
        let has_quirk = self.backend.common.quirks.contains(Quirks::FALSE_DELIVERY);
        if has_quirk && matches!(self.apic_mode, ApicMode::Apicv { .. }) {
            let page = self.apic_page.clone();
            if false_delivery::undo(self, ram, &page).is_some() {
                self.set_interrupt_status(page.highest_vector(IRR), page.highest_vector(ISR));
            }
        }
    }

    #[inline(always)]
    fn instruction_length(&self) -> Option<u8> {
        Some(vmcs::read(ro::VMEXIT_INSTRUCTION_LEN) as u8)
    }

    #[inline(always)]
    fn end_shadow(&mut self) {
        if Blocking::read().intersects(Blocking::SHADOW) {
            core::hint::cold_path();
            Blocking::SHADOW.apply(false);
        }
    }

    fn flush_tlb(&mut self) {
        const ONE_CONTEXT: u64 = 1;
        const ALL_CONTEXTS: u64 = 2;
        let narrow = self.backend.capabilities.paging.contains(Paging::INVEPT_ONE_CONTEXT);
        let scope = if narrow { ONE_CONTEXT } else { ALL_CONTEXTS };
        // SAFETY: this only drops cached translations. With EPT the guest's own are among them.
        unsafe {
            asm!("invept {}, [{}]", in(reg) scope, in(reg) &[self.ept_pointer, 0], options(nostack))
        };
    }

    #[inline]
    fn inject(&mut self, event: Event) {
        if matches!(event, Event::Exception(_)) {
            // Delivery ends the interrupt shadow anyway. If it stayed set while RFLAGS.TF is, VM entry
            // would demand a pending single-step trap.
            self.end_shadow();
        }
        events::queue(event);
    }

    fn take_event(&mut self) -> Option<Event> {
        events::take()
    }

    #[inline]
    fn accepts(&self) -> PendingEvents {
        events::acceptable()
    }

    #[inline]
    fn request_window(&mut self, events: PendingEvents) {
        if self.windows != events {
            self.windows = events;
            self.write_primary_controls();
        }
    }

    fn block_nmis(&mut self, blocked: bool) {
        Blocking::NMI.apply(blocked);
    }

    fn pass_msr(&mut self, msr: PassedMsr, pass: bool) {
        self.set_msr_access(MsrAccess { msr: msr as u32, reads: pass, writes: pass });
    }

    fn pass_ports(&mut self, ports: &IoRegion) {
        self.ports.pass_ports(ports);
    }

    fn set_apic_mode(&mut self, mode: ApicMode, tsc_offset: u64) {
        self.apic_msrs.change_to(mode, tsc_offset).for_each(|access| self.set_msr_access(access));
        let host_has_apic = mode != ApicMode::Passthrough;
        let polls =
            host_has_apic && self.backend.common.quirks.contains(Quirks::MASKED_HOST_INTERRUPTS);
        let (mut pin, mut on_exit) = (Pin::all(), OnExit::all());
        pin.set(Pin::EXTERNAL_INTERRUPT_EXITING, host_has_apic);
        pin.set(Pin::PREEMPTION_TIMER, polls);
        on_exit.set(OnExit::SAVE_PREEMPTION_TIMER, polls);
        let mut secondary = match mode {
            ApicMode::Apicv { x2apic: true } => Secondary::all(),
            ApicMode::Apicv { x2apic: false } => !Secondary::X2APIC_VIRTUALIZATION,
            ApicMode::Emulated | ApicMode::Passthrough => !Secondary::VIRTUAL_APIC,
        };
        secondary.set(Secondary::BUS_LOCK_DETECTION, bus_locks::policy() != BusLocks::Allow);
        self.apic_mode = mode;
        self.write_primary_controls();
        vmcs::write(control::VMEXIT_CONTROLS, self.backend.capabilities.on_exit.with(on_exit));
        vmcs::write(control::PINBASED_EXEC_CONTROLS, self.backend.capabilities.pin.with(pin));
        let secondary = self.backend.capabilities.secondary.with(secondary);
        vmcs::write(control::SECONDARY_PROCBASED_EXEC_CONTROLS, secondary);
    }

    #[inline]
    fn set_interrupt_status(&mut self, rvi: u8, svi: u8) {
        vmcs::write(guest::INTERRUPT_STATUS, u16::from_le_bytes([rvi, svi]));
    }

    fn set_eoi_exit_bitmap(&mut self, vectors: [u64; 4]) {
        let fields = (control::EOI_EXIT0_FULL..=control::EOI_EXIT3_FULL).step_by(2);
        fields.zip(vectors).for_each(|(field, bits)| vmcs::write(field, bits));
    }

    fn set_debugger(&mut self, debugger: Option<DebugControl>) {
        if let Some(loan) = self.debugger.take() {
            loan.give_back(self);
            // A step over an instruction that was emulated may have left its trap pending.
            vmcs::write(guest::PENDING_DBG_EXCEPTIONS, 0u64);
        }
        if debugger.is_some_and(|debugger| debugger.single_step) {
            // In a shadow or in HLT, an entry with the trap flag set needs a trap to be pending.
            self.end_shadow();
            vmcs::write(guest::ACTIVITY_STATE, ACTIVE);
        }
        self.debugger = debugger.map(|debugger| DebuggerLoan::take(self, debugger));
        self.write_primary_controls();
        vmcs::write(control::EXCEPTION_BITMAP, event::intercepted_exceptions(debugger.is_some()));
    }
}
