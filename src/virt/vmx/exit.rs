//! Turns an exit reason into an [`Exit`], reading only the fields that this exit needs.

use bulkhead_hal::{BoundVcpu, Event, Exit, PendingEvents, Permissions};
use bulkhead_types::GuestPhys;
use bulkhead_types::cpu_state::{Exception, TaskSwitchCause};
use x86::irq::{BREAKPOINT_VECTOR, DEBUG_VECTOR, MACHINE_CHECK_VECTOR};

use super::{
    Vcpu,
    events::{self, Blocking},
    switch,
    vmcs::{self, control, guest, ro},
};
use crate::virt::common::{debugger::DR6_CAUSES, event};
use crate::{irq, traps};

/// Set in the reason when the guest never ran.
pub const ENTRY_FAILED: u32 = 1 << 31;
/// Set in any reason when the guest has locked the bus.
const BUS_LOCK_DETECTED: u32 = 1 << 26;
/// Set in any reason when the guest was in an SGX enclave.
const FROM_ENCLAVE: u32 = 1 << 27;

// SDM volume 3, appendix C.
const EXCEPTION_OR_NMI: u32 = 0;
const EXTERNAL_INTERRUPT: u32 = 1;
const TRIPLE_FAULT: u32 = 2;
const INTERRUPT_WINDOW: u32 = 7;
const NMI_WINDOW: u32 = 8;
const TASK_SWITCH: u32 = 9;
const CPUID: u32 = 10;
const GETSEC: u32 = 11;
const HLT: u32 = 12;
const INVD: u32 = 13;
const RDPMC: u32 = 15;
const VMCALL: u32 = 18;
const VMCLEAR: u32 = 19;
const VMXON: u32 = 27;
const CONTROL_REGISTER: u32 = 28;
const DEBUG_REGISTER: u32 = 29;
const PORT_IO: u32 = 30;
const RDMSR: u32 = 31;
const WRMSR: u32 = 32;
const INVALID_GUEST_STATE: u32 = ENTRY_FAILED | 33;
const MWAIT: u32 = 36;
const MONITOR: u32 = 39;
const MACHINE_CHECK_DURING_ENTRY: u32 = ENTRY_FAILED | 41;
const VIRTUALIZED_EOI: u32 = 45;
const EPT_VIOLATION: u32 = 48;
const INVEPT: u32 = 50;
const PREEMPTION_TIMER: u32 = 52;
const INVVPID: u32 = 53;
const WBINVD: u32 = 54;
const XSETBV: u32 = 55;
const APIC_WRITE: u32 = 56;
const ENCLS: u32 = 60;
pub const BUS_LOCK: u32 = 74;
const INSTRUCTION_TIMEOUT: u32 = 75;

const IO_SIZE_LESS_ONE: u64 = 0b111;
const IO_IS_READ: u64 = 1 << 3;
const IO_IS_STRING: u64 = 1 << 4;
/// The exit came from an IRET that had already unblocked NMIs, and will run again.
const NMIS_UNBLOCKED_BY_IRET: u64 = 1 << 12;
const DR6_REGISTER_ACCESS: u64 = 1 << 13;
const DR7_GENERAL_DETECT: u64 = 1 << 13;

impl Vcpu {
    /// The common exits are inlined, so that this match and the VMM's become one.
    #[inline(always)]
    pub(super) fn decode(&mut self, reason: u32) -> Exit {
        match reason {
            CPUID => Exit::Cpuid,
            PORT_IO => port_access(),
            RDMSR => Exit::MsrRead,
            WRMSR => Exit::MsrWrite,
            EPT_VIOLATION => ept_violation(),
            VMCALL => Exit::Hypercall,
            HLT => Exit::Halt,
            EXTERNAL_INTERRUPT => {
                irq::dispatch(vmcs::read(ro::VMEXIT_INTERRUPTION_INFO) as u8);
                Exit::HostInterrupt
            }
            _ => self.decode_rare(reason),
        }
    }

    #[cold]
    #[inline(never)]
    fn decode_rare(&mut self, reason: u32) -> Exit {
        match reason {
            EXCEPTION_OR_NMI => self.exception(),
            INTERRUPT_WINDOW | NMI_WINDOW => {
                // Some CPUs open the NMI window in the shadow of STI, and would do so for ever.
                Blocking::STI.apply(false);
                self.request_window(PendingEvents::empty());
                Exit::InterruptWindow
            }
            VIRTUALIZED_EOI => Exit::ApicEoi(qualification() as u8),
            APIC_WRITE => Exit::ApicWrite(qualification() as u16 & 0xfff),
            CONTROL_REGISTER | DEBUG_REGISTER => Exit::Emulate,
            PREEMPTION_TIMER => self.poller.poll(),
            XSETBV => Exit::Xsetbv,
            INVD | WBINVD => Exit::CacheFlush,
            TASK_SWITCH => task_switch(),
            RDPMC => Exit::Exception(Exception::GENERAL_PROTECTION),
            GETSEC | VMCLEAR..=VMXON | INVEPT | INVVPID | MONITOR | MWAIT | ENCLS => {
                Exit::Exception(Exception::UNDEFINED_OPCODE)
            }
            TRIPLE_FAULT => Exit::TripleFault,
            MACHINE_CHECK_DURING_ENTRY => traps::machine_check::handle_exit(),
            INVALID_GUEST_STATE => {
                Exit::Failed { what: "VMX refused the guest's state", code: qualification() }
            }
            switch::NOT_ENTERED => not_entered(),
            BUS_LOCK => Exit::BusLock,
            INSTRUCTION_TIMEOUT => instruction_timeout(),
            _ if reason & FROM_ENCLAVE != 0 => self.after_enclave(reason & !FROM_ENCLAVE),
            _ if reason & BUS_LOCK_DETECTED != 0 => self.with_bus_lock(reason & !BUS_LOCK_DETECTED),
            _ => Exit::Failed { what: "unexpected VMX exit", code: reason.into() },
        }
    }

    /// The CPU has hidden the enclave's registers, and RIP is at the code that resumes it. So there
    /// is no instruction to emulate, just as while an event is delivered.
    fn after_enclave(&mut self, reason: u32) -> Exit {
        match self.decode(reason) {
            Exit::NestedFault { address, access, .. } => {
                Exit::NestedFault { address, access, during_event: true }
            }
            exit => exit,
        }
    }

    /// Any other exit comes first, and the bus lock takes the place of the next entry.
    fn with_bus_lock(&mut self, reason: u32) -> Exit {
        if reason != BUS_LOCK {
            (self.has_locked_bus, self.entry_is_plain) = (true, false);
        }
        self.decode(reason)
    }

    fn exception(&mut self) -> Exit {
        let word = vmcs::read(ro::VMEXIT_INTERRUPTION_INFO) as u32;
        resume_delivery(word.into());
        if word & event::KIND == event::NMI {
            traps::nmi();
            switch::unblock_host_nmis();
            return Exit::HostNmi;
        }
        match word as u8 {
            DEBUG_VECTOR if word & event::KIND == events::PRIVILEGED_SOFTWARE_EXCEPTION => {
                let length = vmcs::read(ro::VMEXIT_INSTRUCTION_LEN) as u8;
                events::queue(Event::Software { vector: DEBUG_VECTOR, length });
                Exit::InterruptWindow
            }
            DEBUG_VECTOR => self.debug_exception(),
            BREAKPOINT_VECTOR => Exit::Breakpoint,
            MACHINE_CHECK_VECTOR => traps::machine_check::handle_exit(),
            vector => {
                let error_code = vmcs::read(ro::VMEXIT_INTERRUPTION_ERR_CODE) as u32;
                Exit::Exception(Exception::with_code(vector, error_code))
            }
        }
    }

    /// An intercepted #DB has updated neither DR6 nor DR7.
    fn debug_exception(&mut self) -> Exit {
        let causes = qualification() & DR6_CAUSES;
        self.end_shadow();
        if causes & DR6_REGISTER_ACCESS != 0 {
            vmcs::set_bits(guest::DR7, DR7_GENERAL_DETECT, false);
        }
        match self.debugger {
            Some(_) => Exit::DebugTrap(causes),
            None => Exit::Exception(Exception::debug(causes)),
        }
    }
}

#[inline(always)]
fn qualification() -> u64 {
    vmcs::read(ro::EXIT_QUALIFICATION)
}

#[inline(always)]
fn port_access() -> Exit {
    let access = qualification();
    let (port, size) = ((access >> 16) as u16, (access & IO_SIZE_LESS_ONE) as u8 + 1);
    if access & IO_IS_STRING != 0 {
        Exit::Emulate
    } else if access & IO_IS_READ != 0 {
        Exit::PortRead { port, size }
    } else {
        Exit::PortWrite { port, size }
    }
}

#[inline(always)]
fn ept_violation() -> Exit {
    let fault = qualification();
    Exit::NestedFault {
        address: GuestPhys::new(vmcs::read(ro::GUEST_PHYSICAL_ADDR_FULL)),
        // The qualification begins with the same three bits.
        access: Permissions::from_bits_truncate(fault as u8),
        during_event: resume_delivery(fault),
    }
}

/// Undoes the half of an event delivery or of an IRET that came before this exit. Says whether it
/// was an event.
#[inline(always)]
fn resume_delivery(details: u64) -> bool {
    let during_event = events::requeue_interrupted();
    if details & NMIS_UNBLOCKED_BY_IRET != 0 && !during_event {
        core::hint::cold_path();
        Blocking::NMI.apply(true);
    }
    during_event
}

fn task_switch() -> Exit {
    use TaskSwitchCause::{Call, Gate, Iret, Jump};
    let switch = qualification();
    events::requeue_interrupted();
    Exit::TaskSwitch {
        selector: switch as u16,
        cause: [Call, Iret, Jump, Gate][(switch >> 30) as usize & 3],
    }
}

/// The guest kept the CPU from taking any event. The exit has let them in.
fn instruction_timeout() -> Exit {
    const CONTEXT_INVALID: u64 = 1 << 0;
    let details = qualification();
    if details & CONTEXT_INVALID != 0 {
        return Exit::Failed { what: "an instruction that never ended", code: details };
    }
    resume_delivery(details);
    Exit::Spurious
}

fn not_entered() -> Exit {
    if vmcs::read(control::CR3_TARGET_COUNT) == 0 {
        return Exit::Failed {
            what: "VMX refused the entry",
            code: vmcs::read(ro::VM_INSTRUCTION_ERROR),
        };
    }
    // See `abort_next_entry`.
    vmcs::write(control::CR3_TARGET_COUNT, 0u32);
    Exit::HostNmi
}
