//! Turns an exit code into an [`Exit`].

use core::sync::atomic::Ordering;

use bulkhead_hal::{BoundVcpu, DR6_INITIAL, Exit, PendingEvents, Permissions};
use bulkhead_scenario::BusLocks;
use bulkhead_types::{GuestPhys, cpu_state::Exception};
use x86::irq::ALIGNMENT_CHECK_VECTOR;
use x86_64::{
    registers::{control::Cr4Flags, debug::Dr6Flags},
    structures::idt::PageFaultErrorCode,
};

use super::{Vcpu, events::NmiMask, vmcb::code};
use crate::virt::{bus_locks, common::debugger::DR6_CAUSES, quirks::Quirks};
use crate::{cpu::interrupts, traps};

const IO_IS_READ: u64 = 1 << 0;
const IO_IS_STRING: u64 = 1 << 2;
const MSR_IS_READ: u64 = 0;

impl Vcpu {
    /// The common exits are inlined, so that this match and the VMM's become one.
    #[inline(always)]
    pub(super) fn decode(&mut self) -> Exit {
        let during_event = self.requeue_interrupted();
        let [details, address] = self.vmcb.exit_info;
        match self.vmcb.exit_code {
            code::CPUID => Exit::Cpuid,
            code::IOIO => port_access(details),
            code::MSR if details == MSR_IS_READ => Exit::MsrRead,
            code::MSR => Exit::MsrWrite,
            code::NPF => Exit::NestedFault {
                address: GuestPhys::new(address),
                access: access(details),
                during_event,
            },
            code::VMMCALL => Exit::Hypercall,
            code::HLT => Exit::Halt,
            code::INTR => {
                interrupts::admit();
                Exit::HostInterrupt
            }
            code => self.decode_rare(code),
        }
    }

    #[cold]
    #[inline(never)]
    fn decode_rare(&mut self, code: u32) -> Exit {
        match code {
            code::NMI => {
                // The host's handler ran at STGI.
                self.nmi_seen.store(false, Ordering::Relaxed);
                Exit::HostNmi
            }
            code::VINTR => {
                self.request_window(PendingEvents::empty());
                Exit::InterruptWindow
            }
            code::IRET => {
                self.block_nmis(false);
                self.nmi_mask = NmiMask::Returning { iret: self.vmcb.rip };
                Exit::InterruptWindow
            }
            code::WRITE_CR0 | code::CR0_SEL_WRITE
                if self.quirks.contains(Quirks::EARLY_LMA_CHANGE) =>
            {
                self.restore_lma();
                Exit::Emulate
            }
            code::READ_CR0..=code::WRITE_DR15 | code::CR0_SEL_WRITE => Exit::Emulate,
            code::XSETBV
                if self.quirks.contains(Quirks::EARLY_XSETBV_EXIT)
                    && self.vmcb.cr4 & Cr4Flags::OSXSAVE.bits() == 0 =>
            {
                Exit::Exception(Exception::UNDEFINED_OPCODE)
            }
            code::XSETBV => Exit::Xsetbv,
            code::PAUSE => self.skip_pause(),
            code::INVD | code::WBINVD => Exit::CacheFlush,
            code::DEBUG => self.debug_exception(),
            code::BREAKPOINT | code::SWINT => Exit::Breakpoint,
            code::UNDEFINED_OPCODE => Exit::Undefined,
            code::PAGE_FAULT => self.page_fault(),
            code::ALIGNMENT_CHECK => {
                Exit::Exception(Exception::with_code(ALIGNMENT_CHECK_VECTOR, 0))
            }
            code::BUS_LOCK => self.bus_lock(),
            code::RDPMC => Exit::Exception(Exception::GENERAL_PROTECTION),
            _ if code::HIDDEN.contains(&code) => Exit::Exception(Exception::UNDEFINED_OPCODE),
            code::MACHINE_CHECK => traps::machine_check::handle_exit(),
            code::SHUTDOWN => {
                self.is_shut_down = true;
                Exit::TripleFault
            }
            code::INVALID_STATE => {
                Exit::Failed { what: "SVM refused the guest's state", code: code.into() }
            }
            _ => Exit::Failed { what: "unexpected SVM exit", code: code.into() },
        }
    }

    /// The instruction has not run, unlike on VMX, so it can still be refused.
    fn bus_lock(&mut self) -> Exit {
        if bus_locks::policy() == BusLocks::Fault {
            return Exit::Exception(Exception::with_code(ALIGNMENT_CHECK_VECTOR, 0));
        }
        self.vmcb.bus_lock_counter = 1;
        Exit::BusLock
    }

    /// An intercepted #DB has already updated DR6.
    fn debug_exception(&mut self) -> Exit {
        if core::mem::take(&mut self.stepping_over_iret) {
            self.vmcb.dr6 &= !Dr6Flags::STEP.bits();
            // Should the IRET have hit a breakpoint too, it is lost: DR6 cannot tell new from old.
            return Exit::InterruptWindow;
        }
        let causes = if self.quirks.contains(Quirks::STALE_DR6) {
            self.infer_debug_causes()
        } else {
            self.vmcb.dr6 & DR6_CAUSES
        };
        if self.debugger.is_none() {
            return Exit::Exception(Exception::debug(causes));
        }
        self.vmcb.dr6 = DR6_INITIAL;
        Exit::DebugTrap(causes)
    }
}

#[inline(always)]
fn port_access(details: u64) -> Exit {
    // One bit for each of the sizes 1, 2 and 4.
    let (port, size) = ((details >> 16) as u16, (details >> 4) as u8 & 0b111);
    if details & IO_IS_STRING != 0 {
        Exit::Emulate
    } else if details & IO_IS_READ != 0 {
        Exit::PortRead { port, size }
    } else {
        Exit::PortWrite { port, size }
    }
}

#[inline(always)]
fn access(error_code: u64) -> Permissions {
    let error = PageFaultErrorCode::from_bits_retain(error_code);
    if error.contains(PageFaultErrorCode::CAUSED_BY_WRITE) {
        Permissions::WRITE
    } else if error.contains(PageFaultErrorCode::INSTRUCTION_FETCH) {
        Permissions::EXECUTE
    } else {
        Permissions::READ
    }
}
