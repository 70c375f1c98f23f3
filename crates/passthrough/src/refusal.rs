//! Why a VM cannot have a part of the board.

use alloc::string::String;

use bulkhead_devices::pci::{NoRoom, Occupied};
use bulkhead_hal::OutOfFrames;
use bulkhead_scenario::Bdf;
use bulkhead_types::{IoRange, VmSet};

/// A VM that a message names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{name}")]
pub struct VmName {
    pub index: usize,
    pub name: &'static str,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{vm} cannot have {subject}: {reason}")]
pub struct Refusal {
    pub vm: VmName,
    pub subject: Subject,
    pub reason: Reason,
}

impl Refusal {
    /// The VMs that its text names.
    pub(crate) fn about(&self) -> VmSet {
        let other = match self.reason {
            Reason::Taken(vm)
            | Reason::Indistinct(_, vm)
            | Reason::OpenSwitch(_, vm, _)
            | Reason::SharedPage(_, _, vm)
            | Reason::InBar(_, vm)
            | Reason::SharedLine(_, vm) => Some(vm.index),
            _ => None,
        };
        other.into_iter().chain([self.vm.index]).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Subject {
    #[error("the PCI device {0}")]
    Function(Bdf),
    #[error("the {0}")]
    Range(IoRange),
    #[error("interrupt line {0}")]
    Line(u32),
    #[error("DMA to its RAM")]
    Dma,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    #[error("the board has no such thing")]
    Missing,
    #[error("it is a bridge or a part of the chipset")]
    Chipset,
    #[error("that would give it {0}")]
    Reserved(&'static str),
    #[error("it belongs to {0}")]
    Taken(VmName),
    #[error("firmware gave its BAR {0} no address, and no safe place is free")]
    UnassignedBar(usize),
    #[error(
        "it can do DMA, and no working IOMMU covers it ({0}); \
         `accept_dma_without_iommu = true` accepts the risk"
    )]
    Unconfined(String),
    #[error("firmware goes on using it to reach the memory at {0:#x}")]
    UsedByFirmware(u64),
    #[error("the IOMMU cannot tell it apart from {0} of {1}, whose requests have the same ID")]
    Indistinct(Bdf, VmName),
    #[error(
        "it can reach {0} of {1} past the IOMMU, as the switch at {2} lacks ACS; \
         `accept_dma_without_iommu = true` accepts the risk"
    )]
    OpenSwitch(Bdf, VmName, Bdf),
    #[error(
        "a bridge without ACS would keep its DMA from the VM's RAM at {0:#x}: give the VM less RAM"
    )]
    UnderWindow(u64),
    #[error("it does not have the kind of reset that the scenario names")]
    NoSuchReset,
    #[error("it shares the page at {0:#x} with {1} of {2}")]
    SharedPage(u64, Bdf, VmName),
    #[error("it overlaps a BAR of {0}, which belongs to {1}")]
    InBar(Bdf, VmName),
    #[error("it shares interrupt line {0} with {1}")]
    SharedLine(u32, VmName),
    #[error("its interrupt line is not known; give its `irq` in the scenario")]
    NoLine,
    #[error("no IOAPIC of the board has its interrupt line {0}")]
    MissingLine(u32),
    #[error("the VM's IOAPIC has no such pin, or no free one")]
    NoPin,
    #[error("it uses the fixed ports of a legacy disk controller")]
    LegacyPorts,
    #[error("at {0}, {1}")]
    Slot(Bdf, Occupied),
    #[error(transparent)]
    NoRoom(#[from] NoRoom),
    #[error("it would cover RAM or an emulated device of the VM")]
    Unmappable,
    #[error(transparent)]
    OutOfFrames(#[from] OutOfFrames),
    #[error("it is not the VM's")]
    NotAssigned,
    #[error("it is not what the scenario lists")]
    NotListed,
}
