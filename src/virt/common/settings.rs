//! What is settled at boot about running guests, whichever the back end.

use bulkhead_hal::{Capabilities, OutOfFrames};
use bulkhead_platform::virtualization::mitigations::{Mitigations, has_spec_ctrl};
use bulkhead_platform::virtualization::{Extension, Missing, vmx::Secondary};

use super::fpu;
use crate::cpu::{ThisCpu, features};
use crate::virt::quirks::Quirks;

pub struct Settings {
    pub mitigations: Mitigations,
    pub capabilities: Capabilities,
    pub quirks: Quirks,
    pub fpu: fpu::Format,
}

impl Settings {
    pub fn choose(extension: Extension, mitigate: bool) -> Self {
        let mitigations =
            if mitigate { Mitigations::prescribed_for(&ThisCpu) } else { Mitigations::default() };
        let quirks = Quirks::detect(extension, &ThisCpu);
        Self {
            mitigations,
            capabilities: capabilities(extension, quirks),
            quirks,
            fpu: fpu::Format::detect(),
        }
    }
}

fn capabilities(extension: Extension, quirks: Quirks) -> Capabilities {
    let cpuid = features();
    let rdtscp =
        cpuid.get_extended_processor_and_feature_identifiers().is_some_and(|it| it.has_rdtscp());
    let invpcid = cpuid.get_extended_feature_info().is_some_and(|it| it.has_invpcid());
    let xsaves = cpuid.get_extended_state_info().is_some_and(|it| it.has_xsaves_xrstors());
    let vmx = match extension {
        Extension::Vmx(vmx) => Some(vmx.secondary),
        Extension::Svm(_) => None,
    };
    let allowed = |control| vmx.is_none_or(|controls| controls.has(control));

    let mut capabilities = Capabilities::APIC_PASSTHROUGH;
    capabilities.set(Capabilities::APICV, vmx.is_some() && allowed(Secondary::VIRTUAL_APIC));
    capabilities.set(Capabilities::RDTSCP, rdtscp && allowed(Secondary::RDTSCP));
    capabilities.set(Capabilities::INVPCID, invpcid && allowed(Secondary::INVPCID));
    capabilities.set(Capabilities::XSAVES, xsaves && allowed(Secondary::XSAVES));
    capabilities.set(Capabilities::SPECULATION_CONTROL, has_spec_ctrl(&ThisCpu));
    capabilities.set(Capabilities::ACCESSED_PDPTES, quirks.contains(Quirks::ACCESSED_PDPTES));
    capabilities
}

/// A reason why one CPU could not start running guests.
#[derive(Debug, thiserror::Error)]
pub enum EnableError {
    #[error(transparent)]
    Missing(Missing),
    #[error("its virtualization features differ from those of CPU 0")]
    Different,
    #[error("it refused VMXON")]
    Refused,
    #[error(transparent)]
    OutOfFrames(#[from] OutOfFrames),
}
