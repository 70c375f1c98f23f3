//! Running guests: the two back ends, and the choice between them.

mod common;
mod quirks;
pub mod svm;
pub mod vmx;

use alloc::{boxed::Box, vec::Vec};

use bulkhead_hal::{PageSize, TableFormat, TableLayout};
use bulkhead_platform::virtualization::{Extension, Missing, mitigations::Defences};
pub use common::bus_locks;
use common::{EnableError, Settings};

use crate::cpu::ThisCpu;

/// How this machine runs guests. It is the same for every CPU.
pub enum Backend {
    Vmx(vmx::Backend),
    Svm(svm::Backend),
}

impl Backend {
    /// Gives everything that stands in the way, if this CPU cannot run guests. `mitigate` is the
    /// scenario's `mitigations = "auto"`.
    pub fn detect(mitigate: bool) -> Result<&'static Self, Vec<Missing>> {
        let extension = Extension::detect(&ThisCpu)?;
        let common = Settings::choose(extension, mitigate);
        Ok(Box::leak(Box::new(match extension {
            Extension::Vmx(capabilities) => Self::Vmx(vmx::Backend { capabilities, common }),
            Extension::Svm(capabilities) => Self::Svm(svm::Backend { capabilities, common }),
        })))
    }

    pub fn common(&self) -> &Settings {
        match self {
            Self::Vmx(vmx) => &vmx.common,
            Self::Svm(svm) => &svm.common,
        }
    }

    pub fn extension(&self) -> Extension {
        match self {
            Self::Vmx(vmx) => Extension::Vmx(vmx.capabilities),
            Self::Svm(svm) => Extension::Svm(svm.capabilities),
        }
    }

    /// Prints its lines of the boot report.
    pub fn report(&self) {
        log::info!("{}; mitigations: {}", self.extension(), self.common().mitigations);
        log::info!("emulator quirks: {}", self.common().quirks);
    }

    /// Makes this CPU ready to run guests. Called once on each.
    pub fn enable(&self) -> Result<(), EnableError> {
        // Firmware sets each CPU up separately, and has been known to miss some.
        let extension =
            Extension::detect(&ThisCpu).map_err(|missing| EnableError::Missing(missing[0]))?;
        if extension != self.extension() {
            return Err(EnableError::Different);
        }
        self.common().fpu.enable();
        match self {
            Self::Vmx(vmx) => vmx.enable(),
            Self::Svm(svm) => svm.enable(),
        }
    }

    pub fn nested_layout(&self) -> TableLayout {
        let (format, largest_page) = match self {
            Self::Vmx(vmx) => (TableFormat::Ept, vmx.largest_page()),
            Self::Svm(svm) => (TableFormat::Npt, svm.largest_page()),
        };
        let small_code = self.common().mitigations.defences.contains(Defences::SMALL_CODE_PAGES);
        let largest_code_page = if small_code { PageSize::Size4K } else { largest_page };
        TableLayout { format, largest_page, largest_code_page }
    }
}
