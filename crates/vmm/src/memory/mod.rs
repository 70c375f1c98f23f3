//! One VM's physical address space.
//!
//! Changes flush no TLB: the caller asks the VM to, with [`Vm::flush_tlbs`](crate::vm::Vm::flush_tlbs).

mod cache;

use alloc::{boxed::Box, vec::Vec};
use core::ops::Range;

pub use cache::PageCache;
use memory_addr::{AddrRange, MemoryAddr};
use memory_set::{MappingBackend, MemoryArea, MemorySet};
use spin::RwLock;

use crate::{
    address::{GuestPhys, HostPhys, PAGE_SIZE},
    arch::{Caching, Mapping, NestedTable, OutOfFrames, Rights},
};

/// The first address that a nested table cannot map.
pub const ADDRESS_LIMIT: usize = 1 << 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MapError {
    #[error("{size:#x} bytes at {start:#x} are not whole pages of the guest's address space")]
    BadRange { start: usize, size: usize },
    #[error("something else is mapped in the {size:#x} bytes at {start:#x}")]
    Occupied { start: usize, size: usize },
    #[error(transparent)]
    OutOfFrames(#[from] OutOfFrames),
}

/// What an area is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The VM's own, which is scrubbed whenever the VM starts.
    Ram,
    /// Registers, or memory that is shared with other VMs.
    Device,
}

impl Mapping {
    pub fn ram(target: HostPhys) -> Self {
        Self {
            target,
            rights: Rights::all(),
            caching: Caching::WriteBack,
        }
    }
}

/// An area that is contiguous in the host too.
#[derive(Clone)]
struct Linear {
    origin: GuestPhys,
    mapping: Mapping,
}

impl Linear {
    fn target(&self, address: GuestPhys) -> HostPhys {
        self.mapping.target + (address - self.origin)
    }
}

impl MappingBackend for Linear {
    type Addr = GuestPhys;
    type Flags = Purpose;
    type PageTable = Box<dyn NestedTable>;

    fn map(&self, start: GuestPhys, size: usize, _: Purpose, table: &mut Self::PageTable) -> bool {
        let mapping = Mapping {
            target: self.target(start),
            ..self.mapping
        };
        table.map(start, size, mapping).is_ok()
    }

    fn unmap(&self, start: GuestPhys, size: usize, table: &mut Self::PageTable) -> bool {
        table.unmap(start, size).is_ok()
    }

    fn protect(&self, _: GuestPhys, _: usize, _: Purpose, _: &mut Self::PageTable) -> bool {
        // The purpose of an area is not in the table.
        true
    }
}

struct Space {
    areas: MemorySet<Linear>,
    table: Box<dyn NestedTable>,
}

pub struct GuestMemory(RwLock<Space>);

impl GuestMemory {
    pub fn new(table: Box<dyn NestedTable>) -> Self {
        Self(RwLock::new(Space {
            areas: MemorySet::new(),
            table,
        }))
    }

    pub fn root(&self) -> HostPhys {
        self.0.read().table.root()
    }

    /// Adds an area where nothing is mapped yet, or changes nothing.
    pub fn add(
        &self,
        start: GuestPhys,
        size: usize,
        mapping: Mapping,
        purpose: Purpose,
    ) -> Result<(), MapError> {
        let range = whole_pages(start, size)?;
        let Space { areas, table } = &mut *self.0.write();
        if areas.overlaps(range)
            || table
                .next_mapped(start)
                .is_some_and(|next| next < range.end)
        {
            return Err(MapError::Occupied {
                start: start.as_usize(),
                size,
            });
        }
        let area = MemoryArea::new(
            start,
            size,
            purpose,
            Linear {
                origin: start,
                mapping,
            },
        );
        if areas.map(area, table, false).is_err() {
            table.unmap(start, size)?;
            return Err(OutOfFrames.into());
        }
        Ok(())
    }

    /// Takes a range out of the areas that it touches.
    pub fn remove(&self, start: GuestPhys, size: usize) -> Result<(), MapError> {
        whole_pages(start, size)?;
        let Space { areas, table } = &mut *self.0.write();
        // Splitting a large page can fail, and the set would panic if it met that failure itself.
        table.unmap(start, size)?;
        areas
            .unmap(start, size, table)
            .map_err(|_| OutOfFrames.into())
    }

    /// Maps or unmaps pages and leaves the areas alone.
    ///
    /// The Service VM lends memory in tens of thousands of pieces. Recording each as an area would
    /// let it fill the hypervisor's heap, so the table alone remembers them.
    pub fn set_pages(
        &self,
        start: GuestPhys,
        size: usize,
        mapping: Option<Mapping>,
    ) -> Result<(), MapError> {
        whole_pages(start, size)?;
        let table = &mut self.0.write().table;
        Ok(match mapping {
            Some(mapping) => table.map(start, size, mapping),
            None => table.unmap(start, size),
        }?)
    }

    /// Unmaps everything.
    pub fn clear(&self) {
        // No page straddles the ends of the whole space, so nothing is split and nothing can fail.
        let cleared = self.remove(GuestPhys::from_usize(0), ADDRESS_LIMIT);
        debug_assert_eq!(cleared, Ok(()));
    }

    pub fn lookup(&self, address: GuestPhys) -> Option<Mapping> {
        self.run_at(address).map(|(mapping, _)| mapping)
    }

    fn run_at(&self, address: GuestPhys) -> Option<(Mapping, usize)> {
        (address.as_usize() < ADDRESS_LIMIT).then(|| self.0.read().table.lookup(address))?
    }

    /// What is mapped in a range, one hardware page or the part of one at a time.
    pub fn runs(
        &self,
        range: Range<GuestPhys>,
    ) -> impl Iterator<Item = (GuestPhys, usize, Mapping)> {
        let end = range.end.min(GuestPhys::from_usize(ADDRESS_LIMIT));
        let mut next = range.start;
        core::iter::from_fn(move || {
            let table = &self.0.read().table;
            let start = (next < end)
                .then(|| table.next_mapped(next))?
                .filter(|&start| start < end)?;
            let (mapping, size) = table.lookup(start)?;
            let size = size.min(end - start);
            next = start + size;
            Some((start, size, mapping))
        })
    }

    /// Whether every page of a range is mapped.
    pub fn covers(&self, range: Range<GuestPhys>) -> bool {
        let mapped: usize = self.runs(range.clone()).map(|(_, size, _)| size).sum();
        mapped == range.end - range.start
    }

    /// Whether a device's area touches the range.
    pub fn has_device_in(&self, start: GuestPhys, size: usize) -> bool {
        let range = AddrRange::from_start_size(start, size);
        let areas = &self.0.read().areas;
        areas
            .iter()
            .any(|area| area.flags() == Purpose::Device && area.va_range().overlaps(range))
    }

    /// The VM's own RAM: where each area starts in the guest, where in the host, and its size.
    pub fn ram(&self) -> Vec<(GuestPhys, HostPhys, usize)> {
        let areas = &self.0.read().areas;
        let ram = areas.iter().filter(|area| area.flags() == Purpose::Ram);
        ram.map(|area| {
            (
                area.start(),
                area.backend().target(area.start()),
                area.size(),
            )
        })
        .collect()
    }
}

/// Checks that a range is not empty, and consists of whole pages that a nested table can map.
pub fn whole_pages(start: GuestPhys, size: usize) -> Result<AddrRange<GuestPhys>, MapError> {
    AddrRange::try_from_start_size(start, size)
        .filter(|range| range.end.as_usize() <= ADDRESS_LIMIT)
        .filter(|_| size != 0 && size.is_multiple_of(PAGE_SIZE) && start.is_aligned_4k())
        .ok_or(MapError::BadRange {
            start: start.as_usize(),
            size,
        })
}
