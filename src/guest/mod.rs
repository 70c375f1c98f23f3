//! What the two back ends share, and the choice between them.
//!
//! The hypervisor uses no FPU, debug register or system-call MSR, so a guest's stay in the CPU
//! across exits and move only when the CPU changes vCPU.

pub mod debugger;
pub mod event;
mod fpu;
mod mitigations;
mod nested;
mod nested_entry;
pub mod pages;
pub mod resident;

use alloc::{boxed::Box, vec::Vec};
use core::{
    fmt,
    sync::atomic::{AtomicBool, Ordering},
};

use bulkhead_platform::virtualization::{
    Cpu, Extension, Missing,
    mitigations::{Defences, Mitigations, has_spec_ctrl},
    vmx::{Paging, Secondary},
};
use bulkhead_scenario::MAX_CPUS;
use bulkhead_vmm::arch::{Backend, Capabilities, NestedTable, OutOfFrames};
use page_table_multiarch::PageSize;
use raw_cpuid::CpuId;
use spin::Once;

use self::nested_entry::{Ept, Npt};
use crate::{host::cpu, svm, vmx};

/// How this machine runs guests. Chosen once, and the same for every CPU.
pub struct Virtualization {
    pub extension: Extension,
    mitigations: Mitigations,
    capabilities: Capabilities,
    fpu: fpu::Format,
}

static CHOSEN: Once<Virtualization> = Once::new();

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

/// This CPU's virtualization extension, or everything that stands in the way of using it.
pub fn detect() -> Result<Extension, Vec<Missing>> {
    Extension::detect(&ThisCpu)
}

/// Settles how guests run. `mitigate` is the scenario's `mitigations = "auto"`.
pub fn choose(extension: Extension, mitigate: bool) -> &'static Virtualization {
    CHOSEN.call_once(|| Virtualization {
        extension,
        mitigations: match mitigate {
            true => Mitigations::prescribed_for(&ThisCpu),
            false => Mitigations::default(),
        },
        capabilities: capabilities(extension),
        fpu: fpu::Format::detect(),
    })
}

/// What [`choose`] settled.
pub fn chosen() -> &'static Virtualization {
    CHOSEN.wait()
}

impl Virtualization {
    /// Makes this CPU ready to run guests. Called once on each.
    pub fn enable(&self) -> Result<(), EnableError> {
        // Firmware sets each CPU up separately, and has been known to miss some.
        let extension = detect().map_err(|missing| EnableError::Missing(missing[0]))?;
        if extension != self.extension {
            return Err(EnableError::Different);
        }
        self.fpu.enable();
        match &self.extension {
            Extension::Vmx(capabilities) => vmx::enable(capabilities)?,
            Extension::Svm(_) => svm::enable()?,
        }
        per_cpu().enabled.store(true, Ordering::Release);
        Ok(())
    }
}

impl Backend for Virtualization {
    fn capabilities(&self) -> Capabilities {
        self.capabilities
    }

    fn nested_table(&self) -> Result<Box<dyn NestedTable>, OutOfFrames> {
        let largest = match self.extension {
            Extension::Vmx(vmx) if !vmx.paging.contains(Paging::PAGES_2M) => PageSize::Size4K,
            Extension::Vmx(vmx) if vmx.paging.contains(Paging::PAGES_1G) => PageSize::Size1G,
            Extension::Svm(svm) if svm.gigabyte_pages => PageSize::Size1G,
            _ => PageSize::Size2M,
        };
        let small_code = self.mitigations.defences.contains(Defences::SMALL_CODE_PAGES);
        let code = if small_code { PageSize::Size4K } else { largest };
        let limits = nested::PageLimits { data: largest, code };
        Ok(match self.extension {
            Extension::Vmx(_) => Box::new(nested::Table::<Ept>::new(limits)?),
            Extension::Svm(_) => Box::new(nested::Table::<Npt>::new(limits)?),
        })
    }
}

/// The line of the boot report.
impl fmt::Display for Virtualization {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}; mitigations: {}", self.extension, self.mitigations)
    }
}

fn capabilities(extension: Extension) -> Capabilities {
    let cpuid = CpuId::new();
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
    let virtual_apic = vmx.is_some() && allowed(Secondary::VIRTUAL_APIC);
    capabilities.set(Capabilities::VIRTUAL_INTERRUPTS, virtual_apic);
    capabilities.set(Capabilities::RDTSCP, rdtscp && allowed(Secondary::RDTSCP));
    capabilities.set(Capabilities::INVPCID, invpcid && allowed(Secondary::INVPCID));
    capabilities.set(Capabilities::XSAVES, xsaves && allowed(Secondary::XSAVES));
    capabilities.set(Capabilities::SPECULATION_CONTROL, has_spec_ctrl(&ThisCpu));
    let bochs = matches!(extension, Extension::Vmx(vmx) if vmx.is_bochs());
    capabilities.set(Capabilities::FALSE_DELIVERIES, bochs);
    capabilities
}

struct ThisCpu;

impl Cpu for ThisCpu {
    fn cpuid(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        let result = raw_cpuid::cpuid!(leaf, subleaf);
        [result.eax, result.ebx, result.ecx, result.edx]
    }

    fn msr(&self, index: u32) -> u64 {
        // A hypervisor beneath us may lack an MSR that it announces. Zero then names what is missing.
        crate::host::msr::try_read(index).unwrap_or(0)
    }
}

/// What a CPU shares with its own NMI handler.
#[repr(align(64))]
pub struct PerCpu {
    enabled: AtomicBool,
    /// Set by an NMI, for SVM to find before it enters a guest.
    pub nmi_seen: AtomicBool,
}

pub fn per_cpu() -> &'static PerCpu {
    static ALL: [PerCpu; MAX_CPUS] =
        [const { PerCpu { enabled: AtomicBool::new(false), nmi_seen: AtomicBool::new(false) } };
            MAX_CPUS];
    &ALL[cpu::current().index()]
}

/// Makes this CPU's next entry end before the guest runs.
///
/// The NMI handler calls this. An NMI is how a CPU whose APIC belongs to a guest is kicked, and
/// one that lands between the last look at pending work and the entry would otherwise be lost.
pub fn on_nmi() {
    if per_cpu().enabled.load(Ordering::Acquire) {
        match chosen().extension {
            Extension::Vmx(_) => vmx::spoil_next_entry(),
            Extension::Svm(_) => per_cpu().nmi_seen.store(true, Ordering::Relaxed),
        }
    }
}
