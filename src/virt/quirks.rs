//! The ways in which an emulator's CPU departs from the manuals, and that the back ends make up for.
//!
//! On real hardware the set is empty, and none of that code runs. `docs/emulators.md` has the
//! evidence for each.

use core::fmt;

use bitflags::bitflags;
use bulkhead_platform::virtualization::{Cpu, Extension, vmx::OnExit};

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Quirks: u32 {
        /// Bochs: a host interrupt makes APICv deliver a virtual one, though the guest's IF is clear.
        const FALSE_DELIVERY = 1 << 0;
        /// Bochs: a guest that is entered with IF clear holds back the host's interrupts too.
        const MASKED_HOST_INTERRUPTS = 1 << 1;
        /// QEMU: breakpoints follow the last MOV to DR7, not the VMCB, and stay armed after a #VMEXIT.
        const STICKY_BREAKPOINTS = 1 << 2;
        /// QEMU 7.2: VMRUN gives the guest the host's interrupt shadow, not the VMCB's.
        const HOST_INTERRUPT_SHADOW = 1 << 3;
        /// QEMU: a pending host interrupt exits before the instruction in a guest's shadow has run.
        const EXIT_IN_SHADOW = 1 << 4;
        /// QEMU: EXITINTINFO calls interrupts and NMIs exceptions.
        const EVENTS_AS_EXCEPTIONS = 1 << 5;
        /// QEMU: a page walk sets the accessed bit of a PAE PDPTE, where it is reserved.
        const ACCESSED_PDPTES = 1 << 6;
        /// QEMU: an interrupt from EVENTINJ may be delivered again, at any time before the next #VMEXIT.
        const REPEATED_INJECTION = 1 << 7;
        /// QEMU 10: a read of any control register heeds only the intercept for CR0.
        const CR_READS_AS_CR0 = 1 << 8;
        /// QEMU 10: XSETBV exits though CR4.OSXSAVE is clear, where it should raise #UD.
        const EARLY_XSETBV_EXIT = 1 << 9;
        /// Bochs: V_IRQ stays masked after an entry until the guest next sets IF.
        const MASKED_VIRTUAL_INTERRUPT = 1 << 10;
        /// Bochs: VMRUN does not load CR2.
        const UNLOADED_CR2 = 1 << 11;
        /// Bochs: a #DB that exits leaves DR6 without its cause.
        const STALE_DR6 = 1 << 12;
        /// Bochs: the single step of an instruction that exits is taken by the host.
        const LEAKED_SINGLE_STEP = 1 << 13;
        /// Bochs: a write to CR0 that would end long mode clears EFER.LMA before it exits.
        const EARLY_LMA_CHANGE = 1 << 14;
        /// KVM on AMD: VMCALL raises no #UD. KVM writes VMMCALL over it, and faults if it cannot.
        const REWRITTEN_VMCALL = 1 << 15;
    }
}

const HYPERVISOR_LEAF: u32 = 0x4000_0000;
const BRAND_LEAF: u32 = 0x8000_0002;
const SVM_LEAF: u32 = 0x8000_000a;
/// In ECX of leaf 1.
const X2APIC: u32 = 1 << 21;
const HYPERVISOR: u32 = 1 << 31;
/// In EDX of the SVM leaf.
const VMCB_CLEAN_BITS: u32 = 1 << 5;
const IA32_VMX_BASIC: u32 = 0x480;
const IA32_VMX_MISC: u32 = 0x485;

impl Quirks {
    const OF_EVERY_QEMU: Self = Self::STICKY_BREAKPOINTS
        .union(Self::EXIT_IN_SHADOW)
        .union(Self::EVENTS_AS_EXCEPTIONS)
        .union(Self::ACCESSED_PDPTES)
        .union(Self::REPEATED_INJECTION);
    const OF_QEMU_10: Self = Self::CR_READS_AS_CR0.union(Self::EARLY_XSETBV_EXIT);

    pub fn detect(extension: Extension, cpu: &impl Cpu) -> Self {
        let beneath = cpu.cpuid(HYPERVISOR_LEAF, 0)[1].to_le_bytes();
        let is_qemu_tcg = beneath == *b"TCGT";
        match extension {
            Extension::Vmx(vmx) if vmx.is_bochs() || is_recent_intel_in_bochs(cpu) => {
                let mut quirks = Self::FALSE_DELIVERY;
                let can_poll = vmx.on_exit.has(OnExit::SAVE_PREEMPTION_TIMER);
                quirks.set(Self::MASKED_HOST_INTERRUPTS, can_poll);
                quirks
            }
            // QEMU does not give its version, but 10 has an x2APIC and 7.2 has none.
            Extension::Svm(_) if is_qemu_tcg && cpu.cpuid(1, 0)[2] & X2APIC != 0 => {
                Self::OF_EVERY_QEMU | Self::OF_QEMU_10
            }
            Extension::Svm(_) if is_qemu_tcg => Self::OF_EVERY_QEMU | Self::HOST_INTERRUPT_SHADOW,
            Extension::Svm(_) if is_ryzen_in_bochs(cpu) => {
                Self::MASKED_HOST_INTERRUPTS
                    | Self::MASKED_VIRTUAL_INTERRUPT
                    | Self::UNLOADED_CR2
                    | Self::STALE_DR6
                    | Self::LEAKED_SINGLE_STEP
                    | Self::EARLY_LMA_CHANGE
            }
            Extension::Svm(_) if beneath == *b"KVMK" => {
                // KVM passes these on from an emulated CPU, whose version it hides.
                let mut quirks = Self::REWRITTEN_VMCALL;
                quirks.set(Self::OF_QEMU_10 | Self::ACCESSED_PDPTES, has_name_of_qemu_tcg(cpu));
                quirks
            }
            _ => Self::empty(),
        }
    }
}

fn has_name_of_qemu_tcg(cpu: &impl Cpu) -> bool {
    let [first, second, ..] = cpu.cpuid(BRAND_LEAF, 0).map(u32::to_le_bytes);
    [first, second] == [*b"QEMU", *b" TCG"]
}

/// Bochs copies a real CPU's CPUID, and so admits to no hypervisor.
fn claims_bare_metal(cpu: &impl Cpu) -> bool {
    cpu.cpuid(1, 0)[2] & HYPERVISOR == 0
}

/// From Ice Lake on, Bochs' models have the VMCS revision of a real Skylake. But that CPU's VMCS
/// takes 1 KiB, and its preemption timer is slower than the TSC.
pub fn is_recent_intel_in_bochs(cpu: &impl Cpu) -> bool {
    let basic = cpu.msr(IA32_VMX_BASIC);
    let (revision, vmcs_size) = (basic as u32, basic >> 32 & 0x1fff);
    let timer_shift = cpu.msr(IA32_VMX_MISC) & 0x1f;
    claims_bare_metal(cpu) && (revision, vmcs_size, timer_shift) == (4, 4096, 0)
}

/// Every real Zen has the VMCB's clean bits.
fn is_ryzen_in_bochs(cpu: &impl Cpu) -> bool {
    const ZEN: u32 = 0x17;
    let signature = cpu.cpuid(1, 0)[0];
    let family = (signature >> 8 & 0xf) + (signature >> 20 & 0xff);
    claims_bare_metal(cpu) && family == ZEN && cpu.cpuid(SVM_LEAF, 0)[3] & VMCB_CLEAN_BITS == 0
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
