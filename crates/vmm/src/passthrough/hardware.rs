//! All that passthrough asks of the machine. Any CPU may call these traits at any time.

use alloc::{string::String, vec::Vec};
use core::ops::Range;

use bulkhead_devices::{IoRange, Msi, Space, Width};
use bulkhead_loader::Ecam;
use bulkhead_scenario::Bdf;

use crate::arch::OutOfFrames;

/// The host vectors that devices may use, on every CPU.
pub const DEVICE_VECTORS: Range<u8> = 0x30..0xe0;

/// An input of one of the board's IOAPICs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Line {
    pub gsi: u32,
    pub level_triggered: bool,
    pub active_low: bool,
}

/// Where a physical interrupt goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Aim {
    pub cpu: usize,
    pub vector: u8,
    /// The CPU's APIC is lent, so the vector is the guest's own and the host never sees it.
    pub direct: bool,
}

pub trait Hardware: Sync {
    fn ecam(&self) -> Option<Ecam>;
    /// All of the board's RAM, whoever has it.
    fn ram(&self) -> Vec<Range<u64>>;
    /// The registers that no VM may have, each with the name of what they are.
    fn reserved(&self) -> Vec<(IoRange, &'static str)>;

    /// Reads within one dword. A function that does not exist gives all ones.
    fn read_config(&self, function: Bdf, offset: u16, width: Width) -> u32;
    fn write_config(&self, function: Bdf, offset: u16, width: Width, value: u32);

    /// Makes device memory reachable for [`read`](Self::read) and [`write`](Self::write), if it
    /// can be.
    fn open(&self, memory: Range<u64>) -> bool;
    fn read(&self, space: Space, address: u64, width: Width) -> u64;
    fn write(&self, space: Space, address: u64, width: Width, value: u64);

    /// Gives a device time, during which this CPU does nothing else.
    fn wait(&self, milliseconds: u64);

    /// The line of an ISA IRQ or a GSI as firmware describes it, if an IOAPIC has it.
    fn line(&self, irq: u32) -> Option<Line>;
    /// Makes a line send a message that leads to an aim, or nothing, and leaves it masked. The host
    /// masks a level-triggered line again each time that it takes its interrupt.
    fn route_line(&self, line: Line, route: Option<(Aim, Msi)>);
    fn mask_line(&self, line: Line, masked: bool);

    /// Prepares the IOMMU, or says why there is none. Called at most once.
    fn start_iommu(&self) -> Result<&'static dyn Iommu, String>;
}

/// A set of DMA mappings. It exists, empty, from its first use. Never 0.
pub type Domain = u16;

/// Whom an interrupt may come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Line(Line),
    Requester(Bdf),
}

/// An access that the IOMMU blocked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub requester: Bdf,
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
    #[error("an interrupt")]
    Interrupt,
}

/// The board's IOMMUs, taken together. Addresses and sizes are multiples of 4 KiB.
pub trait Iommu: Sync {
    fn covers(&self, function: Bdf) -> bool;
    /// Without this, a device can forge any interrupt.
    fn remaps_interrupts(&self) -> bool;
    /// The memory that firmware goes on using through this function.
    fn reserved_memory(&self, function: Bdf) -> Vec<Range<u64>>;

    /// Maps a range of device addresses. On failure, part of it may be mapped.
    fn map(
        &self,
        domain: Domain,
        range: Range<u64>,
        target: u64,
        writable: bool,
    ) -> Result<(), OutOfFrames>;
    /// Unmaps a range, or more if a large page cannot be split.
    fn unmap(&self, domain: Domain, range: Range<u64>);
    /// Returns once every device sees the domain as it is now.
    fn commit(&self, domain: Domain);
    /// Puts `requester`, under which the DMA of `function` may arrive, in a domain or in none.
    fn attach(
        &self,
        function: Bdf,
        requester: Bdf,
        domain: Option<Domain>,
    ) -> Result<(), OutOfFrames>;
    /// From now on, all DMA and interrupts are blocked that these methods have not allowed.
    fn enable(&self);

    /// Takes a free entry of the interrupt remapping table.
    fn allocate_entry(&self) -> Option<u16>;
    /// Points an entry at a vector of an APIC, and gives the message that `origin` must send.
    fn remap(&self, entry: u16, origin: Origin, apic_id: u32, vector: u8) -> Option<Msi>;
    fn free_entry(&self, entry: u16);

    fn next_fault(&self) -> Option<Fault>;
}
