//! All the page tables of one VM. Every change goes through here, so none of them is left behind.

use alloc::{boxed::Box, vec::Vec};
use core::ops::Range;

use bulkhead_abi::secure::{SECURE_MEMORY_BASE, SECURE_MEMORY_SIZE};
use bulkhead_hal::{OutOfFrames, Permissions};
use bulkhead_types::GuestPhys;

use crate::{dma::DmaDomain, mapping::Mapping, table::PageTable};

/// Where a secure world has its own RAM.
pub const SECURE_RAM: Range<GuestPhys> =
    GuestPhys::new(SECURE_MEMORY_BASE)..GuestPhys::new(SECURE_MEMORY_BASE + SECURE_MEMORY_SIZE);

/// Whether the VM's devices are to see a range too. They reach its RAM, and nothing else.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dma {
    Follows,
    Excluded,
}

/// The caches that may hold translations which the tables no longer have.
#[derive(Clone, Copy, Default)]
pub struct Stale {
    pub tlbs: bool,
    pub iotlb: Option<DmaDomain>,
}

pub struct Tables {
    pub nested: Box<dyn PageTable>,
    /// Only a VM with a secure world has this table. It is empty until that world is sealed.
    pub secure: Option<Box<dyn PageTable>>,
    /// The secure world may then read and write the normal world's memory, but not run it.
    pub is_sealed: bool,
    /// From the moment that the VM first has a device.
    pub dma: Option<(DmaDomain, Box<dyn PageTable>)>,
    pub stale: Stale,
}

impl Tables {
    /// On failure, no table keeps an old mapping in the range that the nested table has lost.
    pub fn map(
        &mut self,
        range: Range<GuestPhys>,
        mapping: Mapping,
        dma: Dma,
    ) -> Result<(), OutOfFrames> {
        let mapped = self.map_everywhere(range.clone(), mapping, dma);
        if mapped.is_err() {
            self.unmap_from_followers(range, dma);
        }
        mapped
    }

    fn map_everywhere(
        &mut self,
        range: Range<GuestPhys>,
        mapping: Mapping,
        dma: Dma,
    ) -> Result<(), OutOfFrames> {
        self.stale.tlbs = true;
        self.nested.map(range.clone(), mapping)?;
        self.mirror(range.clone(), mapping)?;
        match self.dma_table(dma) {
            Some(table) => table.map(range, mapping),
            None => Ok(()),
        }
    }

    /// Shows a sealed secure world a mapping of the normal world's.
    pub fn mirror(&mut self, range: Range<GuestPhys>, mapping: Mapping) -> Result<(), OutOfFrames> {
        let Some(table) = self.secure.as_mut().filter(|_| self.is_sealed) else {
            return Ok(());
        };
        let mapping =
            Mapping { permissions: mapping.permissions - Permissions::EXECUTE, ..mapping };
        for part in outside_secure_ram(&range) {
            table.map(part.clone(), mapping.offset_by(part.start - range.start))?;
        }
        Ok(())
    }

    /// Fails if a large page of the nested table cannot be split.
    pub fn unmap(&mut self, range: Range<GuestPhys>, dma: Dma) -> Result<(), OutOfFrames> {
        self.stale.tlbs = true;
        let unmapped = self.nested.unmap(range.clone());
        self.unmap_from_followers(range, dma);
        unmapped
    }

    /// These tables may have less than the nested one, and never more.
    fn unmap_from_followers(&mut self, range: Range<GuestPhys>, dma: Dma) {
        if let Some(table) = &mut self.secure {
            outside_secure_ram(&range).for_each(|part| table.unmap_at_least(part));
        }
        if let Some(table) = self.dma_table(dma) {
            table.unmap_at_least(range);
        }
    }

    /// The DMA domain's table, about to be changed.
    pub fn dma_table(&mut self, dma: Dma) -> Option<&mut dyn PageTable> {
        let (domain, table) = self.dma.as_mut().filter(|_| dma == Dma::Follows)?;
        self.stale.iotlb = Some(*domain);
        Some(&mut **table)
    }
}

impl Drop for Tables {
    /// The tables grew together, so their frames are neighbours. Freeing them in turns lets a buddy
    /// allocator merge each at once; a table at a time, its searches would take quadratic time.
    fn drop(&mut self) {
        let mut tables = Vec::from([&mut self.nested]);
        tables.extend(&mut self.secure);
        tables.extend(self.dma.as_mut().map(|(_, table)| table));
        while !tables.is_empty() {
            tables.retain_mut(|table| table.free_spare());
        }
    }
}

fn outside_secure_ram(range: &Range<GuestPhys>) -> impl Iterator<Item = Range<GuestPhys>> + use<> {
    let below = range.start..range.end.min(SECURE_RAM.start);
    let above = range.start.max(SECURE_RAM.end)..range.end;
    [below, above].into_iter().filter(|part| !part.is_empty())
}
