//! Why a VM cannot have a part of the board.

use alloc::string::String;

use bulkhead_devices::IoRange;
use bulkhead_devices::pci::{NoRoom, Occupied};
use bulkhead_scenario::{Bdf, Size};

use crate::arch::OutOfFrames;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{vm} cannot have {subject}: {reason}")]
pub struct Refusal {
    pub vm: &'static str,
    pub subject: Subject,
    pub reason: Reason,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Subject {
    #[error("the PCI device {0}")]
    Function(Bdf),
    #[error("the {0}")]
    Window(IoRange),
    #[error("interrupt line {0}")]
    Line(u32),
    #[error("the shared memory \"{0}\"")]
    SharedMemory(&'static str),
    #[error("serial link {0}")]
    SerialLink(usize),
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
    Taken(&'static str),
    #[error("firmware gave its BAR {0} no address")]
    UnassignedBar(usize),
    #[error(
        "it can do DMA, and no working IOMMU covers it ({0}); \
         `accept_dma_without_iommu = true` accepts the risk"
    )]
    Unconfined(String),
    #[error("firmware goes on using it to reach the memory at {0:#x}")]
    UsedByFirmware(u64),
    #[error("the IOMMU cannot tell it apart from {0} of {1}, which is behind the same bridge")]
    Indistinct(Bdf, &'static str),
    #[error("it shares the page at {0:#x} with {1} of {2}")]
    SharedPage(u64, Bdf, &'static str),
    #[error("it overlaps a BAR of {0}, which belongs to {1}")]
    InBar(Bdf, &'static str),
    #[error("it shares interrupt line {0} with {1}")]
    SharedLine(u32, &'static str),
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
    #[error("it needs {0}, but the largest free range of RAM has {1}")]
    NoMemory(Size, Size),
    #[error(transparent)]
    OutOfFrames(#[from] OutOfFrames),
    #[error("it is not the VM's")]
    NotAssigned,
    #[error("it is not what the scenario lists")]
    NotListed,
}
