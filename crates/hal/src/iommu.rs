//! The board's IOMMUs, taken together.

use alloc::{boxed::Box, vec::Vec};
use core::ops::Range;

use bulkhead_types::{HostPhys, Msi};

use crate::{DmaRoot, OutOfFrames, TableLayout};

/// Tags a page table's entries in the IOTLB. Never 0.
pub type DomainId = u16;

/// An index in the interrupt remapping table.
pub type Irte = u16;

/// Whom an interrupt may come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Line { gsi: u32, level_triggered: bool },
    Requester(u16),
}

/// An access that the IOMMU blocked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub requester: u16,
    pub kind: FaultKind,
    /// The hardware's own code.
    pub reason: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FaultKind {
    #[error("a DMA read of {0:#x}")]
    Read(u64),
    #[error("a DMA write to {0:#x}")]
    Write(u64),
    #[error("DMA to {0:#x}")]
    ReadOrWrite(u64),
    #[error("an interrupt")]
    Interrupt,
}

/// A context entry that is present, as the hardware reads it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DmaContext {
    Translated {
        requester: u16,
        domain: DomainId,
        root: HostPhys,
        levels: u8,
    },
    /// The requester can use the host's own addresses.
    Untranslated {
        requester: u16,
    },
    /// A unit is off, or is led to a root or context table that the hypervisor did not make.
    Unknown,
}

/// Functions and requesters are named by their requester IDs.
pub trait Iommu: Sync {
    fn covers(&self, function: u16) -> bool;
    /// Without this, a device can forge any interrupt.
    fn remaps_interrupts(&self) -> bool;
    /// The memory that firmware goes on using through this function.
    fn rmrrs(&self, function: u16) -> Vec<Range<HostPhys>>;

    /// The page tables that all of them can walk.
    fn table_layout(&self) -> TableLayout;
    /// Returns once every device sees the domain's table as it is now.
    fn flush_iotlb(&self, domain: DomainId);
    /// Puts `requester`, under which the DMA of `function` may arrive, in a domain.
    fn attach(
        &self,
        function: u16,
        requester: u16,
        domain: DomainId,
        table: DmaRoot,
    ) -> Result<(), OutOfFrames>;
    /// Blocks that requester's DMA.
    fn detach(&self, function: u16, requester: u16);
    /// From now on, all DMA and interrupts are blocked that these methods have not allowed.
    fn enable(&self);
    /// Reads every unit's context entries back, a few each time that the iterator is asked.
    fn contexts(&self) -> Box<dyn Iterator<Item = Vec<DmaContext>> + '_>;

    fn alloc_irte(&self) -> Option<Irte>;
    /// Points an IRTE at a vector of an APIC, and gives the message that `origin` must send.
    fn set_irte(&self, irte: Irte, origin: Origin, apic_id: u32, vector: u8) -> Option<Msi>;
    fn free_irte(&self, irte: Irte);

    fn next_fault(&self) -> Option<Fault>;
}
