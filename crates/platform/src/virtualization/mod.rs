//! What a CPU offers for running guests, and which of it Bulkhead uses.
//!
//! Every choice is a pure function of CPUID and the capability MSRs, so that CPUs which no emulator
//! models can be tested. No function here reads an MSR that the CPU has not announced.

mod affected;
pub mod mitigations;
pub mod svm;
#[cfg(test)]
mod tests;
pub mod vmx;

use alloc::{vec, vec::Vec};
use core::fmt;

use thiserror::Error;

pub use crate::cpu::{Cpu, Feature};
use crate::cpu::{EAX, EBX, ECX, EDX, Identity, Vendor};

const VMX: Feature = Feature::new(1, 0, ECX, 5);
const SVM: Feature = Feature::new(0x8000_0001, 0, ECX, 2);

const VT_X_SETTING: &str = "\"Intel Virtualization Technology\" (VT-x)";
const AMD_V_SETTING: &str = "\"SVM Mode\" (AMD-V)";

/// A reason why a CPU cannot run guests.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Missing {
    #[error(
        "this CPU shows no {extension}: turn on {setting} in the firmware's setup or, inside \
         another hypervisor, nested virtualization"
    )]
    Extension { extension: &'static str, setting: &'static str },
    #[error(
        "the firmware has turned {extension} off and locked it: turn on {setting} in its setup"
    )]
    Locked { extension: &'static str, setting: &'static str },
    #[error(
        "the firmware allows VMX only after a measured launch: turn off \"Intel Trusted Execution \
         Technology\" (TXT) in its setup"
    )]
    OnlyWithTxt,
    #[error("this CPU lacks {0}")]
    Feature(&'static str),
    #[error("this CPU lacks the VMX control {0}")]
    Control(&'static str),
}

/// The virtualization extension of a CPU that has all that Bulkhead needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extension {
    Vmx(vmx::Capabilities),
    Svm(svm::Capabilities),
}

impl Extension {
    /// Finds the CPU's extension, or everything that stands in the way of using it.
    pub fn detect(cpu: &impl Cpu) -> Result<Self, Vec<Missing>> {
        if VMX.is_in(cpu) {
            return vmx::Capabilities::detect(cpu).map(Self::Vmx);
        }
        if SVM.is_in(cpu) {
            return svm::Capabilities::detect(cpu).map(Self::Svm);
        }
        let (extension, setting) = if Identity::of(cpu).vendor == Vendor::Amd {
            ("SVM", AMD_V_SETTING)
        } else {
            ("VMX", VT_X_SETTING)
        };
        Err(vec![Missing::Extension { extension, setting }])
    }

    /// Whether a guest's bus lock can cause a VM exit.
    pub fn has_bus_lock_exits(&self) -> bool {
        match self {
            Self::Vmx(vmx) => vmx.secondary.has(vmx::Secondary::BUS_LOCK_DETECTION),
            Self::Svm(svm) => svm.bus_lock_threshold,
        }
    }
}

/// The extension's name, and which of its optional parts are in use.
impl fmt::Display for Extension {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (name, options) = match self {
            Self::Vmx(vmx) => (
                "VMX with EPT",
                [
                    (vmx.secondary.has(vmx::Secondary::VPID), "VPID"),
                    (vmx.secondary.has(vmx::Secondary::VIRTUAL_APIC), "virtual interrupt delivery"),
                ],
            ),
            Self::Svm(svm) => (
                "SVM with NPT",
                [(svm.next_rip, "next-RIP"), (svm.decode_assists, "decode assists")],
            ),
        };
        f.write_str(name)?;
        options
            .iter()
            .filter(|(present, _)| *present)
            .try_for_each(|(_, option)| write!(f, ", {option}"))
    }
}
