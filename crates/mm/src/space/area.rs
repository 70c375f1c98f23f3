//! The areas of an address space, which say what each range is for and whose pages back it.
//!
//! What is mapped at this moment is in the tables alone. Lent pages lie between the areas: Linux
//! lends tens of thousands of pieces, and an area for each would let it fill the hypervisor's heap.

use alloc::vec::Vec;
use core::ops::Range;

use bulkhead_hal::{OutOfFrames, Permissions};
use bulkhead_types::{GuestPhys, HostPhys, ranges::overlap};
use memory_addr::AddrRange;
use memory_set::{MappingBackend, MemoryArea, MemorySet};

use super::tables::{Dma, Tables};
use crate::ledger::{DeviceRange, Ram};
use crate::mapping::{Caching, MapError, Mapping, Run};

#[derive(Clone, Copy)]
pub enum Backing {
    /// The VM's own, which is scrubbed whenever the VM starts.
    Ram(&'static Ram),
    /// Its secure world's RAM, while the normal world may load the trusted OS there.
    SecureRam,
    Shared,
    Device(&'static DeviceRange),
    /// Its part of SGX's enclave page cache.
    Epc,
}

impl Backing {
    pub fn is_own_ram(self) -> bool {
        matches!(self, Self::Ram(_))
    }
}

/// An area that is contiguous in the host too.
#[derive(Clone)]
pub struct Linear {
    pub backing: Backing,
    /// The guest's address of `target`. It stays when an area is split.
    origin: GuestPhys,
    target: HostPhys,
}

impl Linear {
    pub fn target(&self, address: GuestPhys) -> HostPhys {
        self.target + (address - self.origin)
    }

    fn dma(&self) -> Dma {
        if self.backing.is_own_ram() { Dma::Follows } else { Dma::Excluded }
    }
}

impl MappingBackend for Linear {
    type Addr = GuestPhys;
    type Flags = ();
    type PageTable = Tables;

    fn map(&self, start: GuestPhys, size: usize, (): (), tables: &mut Tables) -> bool {
        let (ram, data) =
            (Mapping::ram(self.target(start)), Permissions::READ | Permissions::WRITE);
        let mapping = match self.backing {
            Backing::Ram(_) | Backing::SecureRam => ram,
            Backing::Shared => Mapping { permissions: data, ..ram },
            Backing::Device(_) => Mapping { permissions: data, caching: Caching::Uncached, ..ram },
            // It is too large for one edit, and is mapped in pieces once it has its area.
            Backing::Epc => return true,
        };
        tables.map(start..start + size, mapping, self.dma()).is_ok()
    }

    fn unmap(&self, start: GuestPhys, size: usize, tables: &mut Tables) -> bool {
        tables.unmap(start..start + size, self.dma()).is_ok()
    }

    fn protect(&self, _: GuestPhys, _: usize, (): (), _: &mut Tables) -> bool {
        // An area has no flags to change.
        true
    }
}

/// All of an address space that changes.
pub struct Layout {
    pub areas: MemorySet<Linear>,
    pub tables: Tables,
    /// The normal world's pages that held its trusted OS, in order. They are unmapped while that
    /// is sealed.
    pub hidden: Vec<Run>,
}

impl Layout {
    /// Adds an area where nothing is mapped yet, or changes nothing.
    pub fn add(
        &mut self,
        range: Range<GuestPhys>,
        target: HostPhys,
        backing: Backing,
    ) -> Result<(), MapError> {
        if self.has_area_in(&range) || self.tables.nested.first_run(range.clone()).is_some() {
            return Err(MapError::occupied(&range));
        }
        let linear = Linear { backing, origin: range.start, target };
        let dma = linear.dma();
        let area = MemoryArea::new(range.start, range.end - range.start, (), linear);
        if self.areas.map(area, &mut self.tables, false).is_err() {
            self.tables.unmap(range, dma)?;
            return Err(OutOfFrames.into());
        }
        Ok(())
    }

    /// Takes a range out of the tables, and out of the areas that it touches.
    pub fn remove(&mut self, range: Range<GuestPhys>, dma: Dma) -> Result<(), OutOfFrames> {
        // Splitting a large page can fail, and the set would panic if it met that failure itself.
        self.tables.unmap(range.clone(), dma)?;
        let removed = self.areas.unmap(range.start, range.end - range.start, &mut self.tables);
        removed.map_err(|_| OutOfFrames)
    }

    pub fn has_area_in(&self, range: &Range<GuestPhys>) -> bool {
        self.areas.overlaps(AddrRange::new(range.start, range.end))
    }

    pub fn has_hidden_in(&self, range: &Range<GuestPhys>) -> bool {
        let first = self.hidden.partition_point(|run| run.range().end <= range.start);
        self.hidden.get(first).is_some_and(|run| run.start < range.end)
    }

    /// Whether an area other than the VM's own RAM touches the range.
    pub fn has_mmio_in(&self, range: &Range<GuestPhys>) -> bool {
        let mut mmio = self.areas.iter().filter(|area| !area.backend().backing.is_own_ram());
        mmio.any(|area| overlap(&(area.start()..area.end()), range))
    }
}
