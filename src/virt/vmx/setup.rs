//! Turns VMX on, and fills in the parts of a VMCS that never change.

use bulkhead_hal::OutOfFrames;
use bulkhead_platform::processor::machine_check;
use bulkhead_platform::virtualization::vmx::{Capabilities, FeatureControl, OnEntry};
use x86::msr;
use x86_64::instructions::tables;
use x86_64::registers::{
    control::{Cr0, Cr3, Cr4},
    model_specific::Efer,
};

use super::{
    Vcpu, switch,
    vmcs::{self, control, guest, host},
};
use crate::cpu::{ThisCpu, local};
use crate::virt::common::{EnableError, event, pages::Pages};

/// Translations are tagged with the nested table too, and no two vCPUs of a CPU share one of
/// those. So a single VPID keeps them all apart.
const VPID: u16 = 1;
const IO_BITMAP_BYTES: u64 = 4096;
const INSTRUCTION_TIMEOUT_CONTROL: u32 = 0x4024;

/// A VMXON region or a VMCS: opaque, but for the revision that it starts with.
pub type Region = Pages<[u32; 1024]>;

pub fn region(capabilities: &Capabilities) -> Result<Region, OutOfFrames> {
    let mut region = Region::zeroed()?;
    region[0] = capabilities.revision;
    Ok(region)
}

/// Puts this CPU in VMX operation.
pub fn enable_vmx(capabilities: &Capabilities) -> Result<(), EnableError> {
    let region = region(capabilities)?.leak();
    // SAFETY: detection found VMX, and that the firmware either allows it or left us the choice.
    // The fixed bits add only CR0.NE and CR4.VMXE, and the region is the CPU's for good.
    unsafe {
        let control = FeatureControl::from_bits_retain(msr::rdmsr(msr::IA32_FEATURE_CONTROL));
        if !control.contains(FeatureControl::LOCKED) {
            let mut control = control | FeatureControl::LOCKED | FeatureControl::VMX_OUTSIDE_SMX;
            if machine_check::Capabilities::of(&ThisCpu)
                .contains(machine_check::Capabilities::LMCE_P)
            {
                control |= FeatureControl::LMCE;
            }
            msr::wrmsr(msr::IA32_FEATURE_CONTROL, control.bits());
        }
        Cr0::write_raw(capabilities.cr0.apply(Cr0::read_raw()));
        Cr4::write_raw(capabilities.cr4.apply(Cr4::read_raw()));
        x86::bits64::vmx::vmxon(region).map_err(|_| EnableError::Refused)
    }
}

impl Vcpu {
    pub(super) fn write_fixed_controls(&self) {
        let capabilities = &self.backend.capabilities;
        vmcs::write(control::VMENTRY_CONTROLS, capabilities.on_entry.with(!OnEntry::GUEST_64_BIT));
        vmcs::write(control::EXCEPTION_BITMAP, event::intercepted_exceptions(false));
        vmcs::write(control::IO_BITMAP_A_ADDR_FULL, self.ports.address());
        vmcs::write(control::IO_BITMAP_B_ADDR_FULL, self.ports.address() + IO_BITMAP_BYTES);
        vmcs::write(control::MSR_BITMAPS_ADDR_FULL, self.msrs.address());
        vmcs::write(control::EPTP_FULL, self.ept_pointer);
        vmcs::write(control::CR0_GUEST_HOST_MASK, super::state::CR0_KEPT);
        vmcs::write(control::CR4_GUEST_HOST_MASK, self.cr4_kept);
        vmcs::write(guest::LINK_PTR_FULL, u64::MAX);

        // Where the CPU lacks one of these fields the write fails, and nothing reads it.
        vmcs::write(control::VPID, VPID);
        vmcs::write(control::VIRT_APIC_ADDR_FULL, self.apic_page.0.as_ptr() as u64);
        // The SDM does not promise that a zeroed region has zeroed fields.
        for field in [
            control::CR3_TARGET_COUNT,
            control::PAGE_FAULT_ERR_CODE_MASK,
            control::PAGE_FAULT_ERR_CODE_MATCH,
            control::VMEXIT_MSR_STORE_COUNT,
            control::VMEXIT_MSR_LOAD_COUNT,
            control::VMENTRY_MSR_LOAD_COUNT,
            control::TPR_THRESHOLD,
            guest::VMX_PREEMPTION_TIMER_VALUE,
            control::XSS_EXITING_BITMAP_FULL,
            // The CPU adds a margin of its own to this.
            INSTRUCTION_TIMEOUT_CONTROL,
        ] {
            vmcs::write(field, 0u64);
        }
    }

    pub(super) fn write_host_state(&self) {
        // SAFETY: every 64-bit CPU has the PAT and a task register.
        let (pat, task) = unsafe { (msr::rdmsr(msr::IA32_PAT), x86::task::tr()) };
        for (field, value) in [
            (host::RSP, self.registers.address()),
            (host::RIP, switch::exit_address(self.resident.guard.is_active())),
            (host::CR0, Cr0::read_raw()),
            (host::CR3, Cr3::read().0.start_address().as_u64()),
            (host::CR4, Cr4::read_raw()),
            (host::IA32_EFER_FULL, Efer::read_raw()),
            (host::IA32_PAT_FULL, pat),
            (host::CS_SELECTOR, x86::segmentation::cs().bits().into()),
            (host::TR_SELECTOR, task.bits().into()),
            (host::TR_BASE, local::current().tss_base()),
            (host::GDTR_BASE, tables::sgdt().base.as_u64()),
            (host::IDTR_BASE, tables::sidt().base.as_u64()),
        ] {
            vmcs::write(field, value);
        }
        for unused in [
            host::ES_SELECTOR,
            host::SS_SELECTOR,
            host::DS_SELECTOR,
            host::FS_SELECTOR,
            host::GS_SELECTOR,
            host::FS_BASE,
            host::GS_BASE,
            host::IA32_SYSENTER_CS,
            host::IA32_SYSENTER_ESP,
            host::IA32_SYSENTER_EIP,
        ] {
            vmcs::write(unused, 0u64);
        }
    }
}
