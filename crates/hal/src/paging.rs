//! What the hardware says about the page tables of guests and devices, and what it takes of them.

use alloc::sync::Arc;
use core::{marker::PhantomData, sync::atomic::AtomicU64};

use bitflags::bitflags;
use bulkhead_types::HostPhys;
pub use page_table_multiarch::{PageSize, PagingHandler};

/// A VM's quota of frames is used up, or the hypervisor's pool is empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the hypervisor has no frames left for page tables and vCPUs")]
pub struct OutOfFrames;

bitflags! {
    /// Kinds of access to memory, in the order of an EPT entry's bits.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Permissions: u8 {
        const READ = 1 << 0;
        const WRITE = 1 << 1;
        const EXECUTE = 1 << 2;
    }
}

/// Where page tables get their frames.
///
/// # Safety
/// A frame is a zeroed page that nothing else uses until it is freed, and `phys_to_virt` gives an
/// address at which it can be read and written.
pub unsafe trait TableMemory: PagingHandler + Send + Sync + 'static {
    /// How many more frames there are to be had.
    fn available() -> usize;

    /// Writes entries back from the CPU's caches, for an IOMMU that does not snoop them.
    fn write_back(entries: &[AtomicU64]);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableFormat {
    Ept,
    Npt,
    /// VT-d's second-level tables. With `snoop`, DMA snoops whatever the device asks for.
    Vtd {
        levels: u8,
        snoop: bool,
    },
    /// AMD-Vi's host tables, with four levels. All DMA snoops.
    AmdVi,
}

impl TableFormat {
    pub fn levels(self) -> u8 {
        match self {
            Self::Vtd { levels, .. } => levels,
            Self::Ept | Self::Npt | Self::AmdVi => 4,
        }
    }

    /// Whether DMA through such a table snoops the CPUs' caches, whatever its device asks for.
    pub fn forces_snooping(self) -> bool {
        matches!(self, Self::Vtd { snoop: true, .. } | Self::AmdVi)
    }
}

/// What one kind of hardware can walk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TableLayout {
    pub format: TableFormat,
    pub largest_page: PageSize,
    /// Smaller than `largest_page` on a CPU with the iTLB multihit erratum.
    pub largest_code_page: PageSize,
}

/// The top of a page table for a `Walker`. It keeps the whole table alive.
pub struct TableRoot<Walker> {
    address: HostPhys,
    _table: Arc<dyn Send + Sync>,
    _walker: PhantomData<Walker>,
}

pub enum CpuWalker {}
pub enum IommuWalker {}

/// The top of an EPT or NPT.
pub type NestedRoot = TableRoot<CpuWalker>;
/// The top of a DMA domain's table.
pub type DmaRoot = TableRoot<IommuWalker>;

impl<Walker> TableRoot<Walker> {
    /// # Safety
    /// A table in the walker's format starts at `address`, and lives as long as `table`. It never
    /// maps anything but [`Frames`](crate::Frames), [`IoRegion`](crate::IoRegion)s and
    /// [`Rmrr`](crate::Rmrr)s.
    pub unsafe fn new(address: HostPhys, table: Arc<dyn Send + Sync>) -> Self {
        Self { address, _table: table, _walker: PhantomData }
    }

    #[inline]
    pub fn address(&self) -> HostPhys {
        self.address
    }
}
