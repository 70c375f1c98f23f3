//! The board's IOMMUs, which are Intel's or AMD's, whoever made the CPU.

mod amd_vi;
mod error;
mod memory;
mod vtd;

use alloc::{boxed::Box, vec::Vec};
use core::ops::Range;

use bulkhead_hal::Iommu;
use bulkhead_platform::acpi::{Acpi, Madt, dmar::Dmar, ivrs::Ivrs};
pub use error::Error;

use super::pci::ConfigSpace;

/// What firmware says about them.
#[derive(Clone)]
pub enum Description {
    Vtd(Dmar),
    AmdVi(Ivrs),
}

impl Description {
    pub fn read(acpi: &Acpi, pci: ConfigSpace) -> Result<Self, Error> {
        match Ivrs::read(&acpi.tables) {
            Some(ivrs) => ivrs.map(Self::AmdVi),
            None => vtd::read_dmar(acpi, pci).map(Self::Vtd),
        }
        .map_err(Error::Table)
    }

    pub fn registers(&self) -> Vec<Range<u64>> {
        match self {
            Self::Vtd(dmar) => dmar.units.iter().map(|unit| unit.registers.clone()).collect(),
            Self::AmdVi(ivrs) => ivrs.units.iter().map(|unit| unit.registers.clone()).collect(),
        }
    }

    /// Whether firmware keeps just these pages for some device.
    pub fn reserves(&self, range: &Range<u64>) -> bool {
        match self {
            Self::Vtd(dmar) => dmar.reserved.iter().any(|it| it.range == *range),
            Self::AmdVi(ivrs) => ivrs.unity_ranges.iter().any(|it| it.range == *range),
        }
    }

    /// Takes the units over from firmware, with translation off.
    pub fn start(self, madt: &'static Madt, cpus: usize) -> Result<&'static dyn Iommu, Error> {
        Ok(match self {
            Self::Vtd(dmar) => Box::leak(Box::new(vtd::Vtd::new(dmar, madt, cpus)?)),
            Self::AmdVi(ivrs) => Box::leak(Box::new(amd_vi::AmdVi::new(ivrs, madt, cpus)?)),
        })
    }
}
