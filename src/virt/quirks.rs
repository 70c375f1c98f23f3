//! The ways in which an emulator's CPU departs from the manuals, and that the back ends make up for.
//!
//! On real hardware the set is empty, and none of that code runs. `docs/emulators.md` has the
//! evidence for each.

use core::fmt;

use bitflags::bitflags;
use bulkhead_platform::virtualization::{Cpu, Extension};

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Quirks: u8 {
        /// Bochs: a host interrupt makes APICv deliver a virtual one, though the guest's IF is clear.
        const FALSE_DELIVERY = 1 << 0;
        /// Bochs: a guest that is entered with IF clear holds back the host's interrupts too.
        const MASKED_HOST_INTERRUPTS = 1 << 1;
        /// QEMU: breakpoints follow the last MOV to DR7, not the VMCB, and stay armed after a #VMEXIT.
        const STICKY_BREAKPOINTS = 1 << 2;
        /// QEMU: VMRUN gives the guest the host's interrupt shadow, not the VMCB's.
        const HOST_INTERRUPT_SHADOW = 1 << 3;
        /// QEMU: a pending host interrupt exits before the instruction in a guest's shadow has run.
        const EXIT_IN_SHADOW = 1 << 4;
        /// QEMU: EXITINTINFO calls interrupts and NMIs exceptions.
        const EVENTS_AS_EXCEPTIONS = 1 << 5;
        /// QEMU: a page walk sets the accessed bit of a PAE PDPTE, where it is reserved.
        const ACCESSED_PDPTES = 1 << 6;
        /// QEMU: an interrupt from EVENTINJ may be delivered again, at any time before the next #VMEXIT.
        const REPEATED_INJECTION = 1 << 7;
    }
}

impl Quirks {
    pub fn detect(extension: Extension, cpu: &impl Cpu) -> Self {
        const HYPERVISOR_LEAF: u32 = 0x4000_0000;
        let is_qemu_tcg = cpu.cpuid(HYPERVISOR_LEAF, 0)[1].to_le_bytes() == *b"TCGT";
        let mut quirks = Self::empty();
        match extension {
            Extension::Vmx(vmx) => {
                quirks.set(Self::FALSE_DELIVERY, vmx.is_bochs());
                quirks.set(Self::MASKED_HOST_INTERRUPTS, vmx.needs_interrupt_polling());
            }
            Extension::Svm(_) if is_qemu_tcg => {
                quirks = Self::STICKY_BREAKPOINTS
                    | Self::HOST_INTERRUPT_SHADOW
                    | Self::EXIT_IN_SHADOW
                    | Self::EVENTS_AS_EXCEPTIONS
                    | Self::ACCESSED_PDPTES
                    | Self::REPEATED_INJECTION;
            }
            Extension::Svm(_) => {}
        }
        quirks
    }
}

impl fmt::Display for Quirks {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.is_empty() {
            return write!(f, "none");
        }
        for (index, (name, _)) in self.iter_names().enumerate() {
            write!(f, "{}{name}", if index == 0 { "" } else { ", " })?;
        }
        Ok(())
    }
}
