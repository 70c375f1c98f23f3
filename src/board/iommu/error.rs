//! Why the board has no IOMMU that can be used.

use bulkhead_hal::OutOfFrames;
use bulkhead_platform::acpi;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}; is the IOMMU (VT-d or AMD-Vi) on in the firmware's setup?")]
    Table(acpi::Error),
    #[error("the IOMMU at {0:#x} does not answer")]
    Silent(u64),
    #[error("the IOMMU at {0:#x} lacks {1}")]
    Lacks(u64, &'static str),
    #[error("the IOMMUs have no page table format in common")]
    NoFormat,
    #[error(transparent)]
    OutOfFrames(#[from] OutOfFrames),
}
