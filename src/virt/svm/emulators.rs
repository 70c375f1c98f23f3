//! What entries and exits take beyond the manual's steps, where an emulator or KVM has [`Quirks`].

use bulkhead_hal::{BoundVcpu, Exit};
use bulkhead_types::apic::TPR;
use bulkhead_types::cpu_state::{Exception, Register};
use x86_64::{
    registers::{debug::Dr6Flags, model_specific::EferFlags},
    structures::idt::PageFaultErrorCode,
};

use super::{
    Vcpu,
    vmcb::{self, Vmcb, code},
};
use crate::virt::common::debugger::TRAP_FLAG;
use crate::virt::quirks::Quirks;
use crate::{cpu::interrupts, irq::apic};

pub const ENTRY_QUIRKS: Quirks = Quirks::MASKED_HOST_INTERRUPTS
    .union(Quirks::MASKED_VIRTUAL_INTERRUPT)
    .union(Quirks::CR_READS_AS_CR0)
    .union(Quirks::UNLOADED_CR2)
    .union(Quirks::STALE_DR6);

impl Vcpu {
    /// Gives an exit if the entry is not to happen.
    #[cold]
    #[inline(never)]
    pub(super) fn make_up_for_quirks(&mut self) -> Option<Exit> {
        let (enabled, has_emulated_apic) =
            (self.interrupts_are_enabled(), self.vmcb.intercepts(code::INTR));
        if self.quirks.contains(Quirks::MASKED_HOST_INTERRUPTS) {
            // SVM has no timer to poll with. So each exit is a poll, and a guest that waits for
            // something is made to exit at its PAUSE. Skipping that would lose a single step.
            let is_masked = has_emulated_apic && !enabled;
            let is_stepping = self.vmcb.rflags & TRAP_FLAG != 0;
            self.vmcb.intercept(code::PAUSE, is_masked && !is_stepping);
            if is_masked && apic::has_pending() {
                interrupts::admit();
                return Some(Exit::HostInterrupt);
            }
        }
        if self.quirks.contains(Quirks::MASKED_VIRTUAL_INTERRUPT) {
            // Only a shadow or another event is in the way, and the window would never open.
            self.exit_at_once |= enabled && self.awaits_interrupt_window();
        }
        if self.quirks.contains(Quirks::CR_READS_AS_CR0) && has_emulated_apic {
            // A read of CR8 that does not exit gives V_TPR.
            let priority = self.apic_page.get(TPR) >> 4 & vmcb::V_TPR;
            self.vmcb.interrupt_control = self.vmcb.interrupt_control & !vmcb::V_TPR | priority;
        }
        if self.quirks.contains(Quirks::UNLOADED_CR2) {
            self.resident.set(Register::Cr2, self.vmcb.cr2);
        }
        if self.quirks.contains(Quirks::STALE_DR6) {
            // The guest's own #DB gets its cause only if it does not exit.
            self.vmcb.intercept(code::DEBUG, self.debugger.is_some() || self.stepping_over_iret);
        }
        None
    }

    /// For `EARLY_LMA_CHANGE`. The VMCB has LME only in long mode, so that tells what LMA was.
    pub(super) fn restore_lma(&mut self) {
        if self.vmcb.efer & EferFlags::LONG_MODE_ENABLE.bits() != 0 {
            self.vmcb.efer |= EferFlags::LONG_MODE_ACTIVE.bits();
        }
    }

    /// For `STALE_DR6`: the bits of DR6 for a debugger's #DB. Of several watchpoints it names all.
    pub(super) fn infer_debug_causes(&self) -> u64 {
        let Vmcb { dr7, rip, rflags, .. } = *self.vmcb;
        if rflags & TRAP_FLAG != 0 {
            return Dr6Flags::STEP.bits();
        }
        let (mut breakpoints, mut watchpoints) = (0, 0);
        for number in (0..4).filter(|number| dr7 >> (2 * number) & 0b11 != 0) {
            if dr7 >> (16 + 4 * number) & 0b11 != 0 {
                watchpoints |= 1 << number;
            } else if self.resident.get(Register::Debug(number)) == rip {
                breakpoints |= 1 << number;
            }
        }
        if breakpoints != 0 { breakpoints } else { watchpoints }
    }

    /// For `REWRITTEN_VMCALL`, which is the only reason for which a #PF exits.
    ///
    /// KVM's failed write over a VMCALL in read-only code looks like a kernel's instruction that
    /// writes to its own first byte. The VMM then looks for the VMCALL, as after a #UD.
    pub(super) fn page_fault(&self) -> Exit {
        let [error_code, address] = self.vmcb.exit_info;
        let refused_write =
            PageFaultErrorCode::PROTECTION_VIOLATION | PageFaultErrorCode::CAUSED_BY_WRITE;
        if (error_code, address, self.vmcb.cpl) == (refused_write.bits(), self.vmcb.rip, 0) {
            return Exit::Undefined;
        }
        Exit::Exception(Exception::page_fault(address, error_code as u32))
    }

    pub(super) fn skip_pause(&mut self) -> Exit {
        self.vmcb.rip = self.vmcb.next_rip;
        self.end_shadow();
        Exit::Spurious
    }
}
