//! One VM's physical address space.
//!
//! Changes flush no TLB: the caller asks the VM to, with [`Vm::flush_tlbs`](crate::vm::Vm::flush_tlbs).

mod cache;

use alloc::{boxed::Box, sync::Arc, vec::Vec};
use core::ops::Range;

pub use cache::PageCache;
use memory_addr::{AddrRange, MemoryAddr};
use memory_set::{MappingBackend, MemoryArea, MemorySet};
use spin::RwLock;

use crate::{
    address::{GuestPhys, HostPhys, PAGE_SIZE, Page},
    arch::{Caching, Mapping, NestedTable, OutOfFrames, Rights},
    host::Host,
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
        Self { target, rights: Rights::all(), caching: Caching::WriteBack }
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
        let mapping = Mapping { target: self.target(start), ..self.mapping };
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
    mirror: Option<Mirror>,
}

/// A secure world's address space, which follows this one outside the range that is its own. It
/// may read and write what it finds here, and not run it.
pub type Mirror = (Arc<GuestMemory>, Range<GuestPhys>);

impl Space {
    fn first_run(&self, range: Range<GuestPhys>) -> Option<(GuestPhys, usize, Mapping)> {
        let next = (!range.is_empty()).then(|| self.table.next_mapped(range.start))?;
        let start = next.filter(|start| range.contains(start))?;
        let (mapping, size) = self.table.lookup(start)?;
        Some((start, size.min(range.end - start), mapping))
    }

    fn update_mirror(&self, range: Range<GuestPhys>) -> Result<(), MapError> {
        let Some((mirror, own)) = &self.mirror else {
            return Ok(());
        };
        let parts = [range.start..range.end.min(own.start), range.start.max(own.end)..range.end];
        for mut part in parts.into_iter().filter(|part| !part.is_empty()) {
            mirror.set_pages(part.start, part.end - part.start, None)?;
            while let Some((start, size, mapping)) = self.first_run(part.clone()) {
                let rights = mapping.rights - Rights::EXECUTE;
                mirror.set_pages(start, size, Some(Mapping { rights, ..mapping }))?;
                part.start = start + size;
            }
        }
        Ok(())
    }
}

pub struct GuestMemory(RwLock<Space>);

impl GuestMemory {
    pub fn new(table: Box<dyn NestedTable>) -> Self {
        Self(RwLock::new(Space { areas: MemorySet::new(), table, mirror: None }))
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
        let mut space = self.0.write();
        let Space { areas, table, .. } = &mut *space;
        if areas.overlaps(range) || table.next_mapped(start).is_some_and(|next| next < range.end) {
            return Err(MapError::Occupied { start: start.as_usize(), size });
        }
        let area = MemoryArea::new(start, size, purpose, Linear { origin: start, mapping });
        if areas.map(area, table, false).is_err() {
            table.unmap(start, size)?;
            return Err(OutOfFrames.into());
        }
        space.update_mirror(start..range.end)
    }

    /// Takes a range out of the areas that it touches.
    pub fn remove(&self, start: GuestPhys, size: usize) -> Result<(), MapError> {
        whole_pages(start, size)?;
        let mut space = self.0.write();
        let Space { areas, table, .. } = &mut *space;
        // Splitting a large page can fail, and the set would panic if it met that failure itself.
        table.unmap(start, size)?;
        areas.unmap(start, size, table).map_err(|_| OutOfFrames)?;
        space.update_mirror(start..start + size)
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
        let space = &mut self.0.write();
        let changed = match mapping {
            Some(mapping) => space.table.map(start, size, mapping),
            None => space.table.unmap(start, size),
        };
        space.update_mirror(start..start + size)?;
        Ok(changed?)
    }

    pub fn set_mirror(&self, mirror: Option<Mirror>) -> Result<(), MapError> {
        let space = &mut self.0.write();
        space.mirror = mirror;
        space.update_mirror(GuestPhys::from_usize(0)..GuestPhys::from_usize(ADDRESS_LIMIT))
    }

    /// Unmaps everything.
    pub fn clear(&self) {
        // No page straddles the ends of the whole space, so nothing is split and nothing can fail.
        let cleared = self.remove(GuestPhys::from_usize(0), ADDRESS_LIMIT);
        debug_assert_eq!(cleared, Ok(()));
    }

    pub fn lookup(&self, address: GuestPhys) -> Option<Mapping> {
        let found =
            (address.as_usize() < ADDRESS_LIMIT).then(|| self.0.read().table.lookup(address));
        found?.map(|(mapping, _)| mapping)
    }

    /// The page that holds `address`, if that is RAM to which the guest has these rights.
    pub fn page(&self, host: &dyn Host, address: u64, rights: Rights) -> Option<&'static Page> {
        let mapping = self.lookup(address.into())?;
        host.guest_page(mapping.target).filter(|_| mapping.rights.contains(rights))
    }

    /// What is mapped in a range, one hardware page or the part of one at a time.
    pub fn runs(
        &self,
        range: Range<GuestPhys>,
    ) -> impl Iterator<Item = (GuestPhys, usize, Mapping)> {
        let end = range.end.min(GuestPhys::from_usize(ADDRESS_LIMIT));
        let mut next = range.start;
        core::iter::from_fn(move || {
            let run @ (start, size, _) = self.0.read().first_run(next..end)?;
            next = start + size;
            Some(run)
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
        areas.iter().any(|area| area.flags() == Purpose::Device && area.va_range().overlaps(range))
    }

    /// The VM's own RAM: where each area starts in the guest, where in the host, and its size.
    pub fn ram(&self) -> Vec<(GuestPhys, HostPhys, usize)> {
        let areas = &self.0.read().areas;
        let ram = areas.iter().filter(|area| area.flags() == Purpose::Ram);
        ram.map(|area| (area.start(), area.backend().target(area.start()), area.size())).collect()
    }
}

/// Checks that a range is not empty, and consists of whole pages that a nested table can map.
pub fn whole_pages(start: GuestPhys, size: usize) -> Result<AddrRange<GuestPhys>, MapError> {
    AddrRange::try_from_start_size(start, size)
        .filter(|range| range.end.as_usize() <= ADDRESS_LIMIT)
        .filter(|_| size != 0 && size.is_multiple_of(PAGE_SIZE) && start.is_aligned_4k())
        .ok_or(MapError::BadRange { start: start.as_usize(), size })
}
