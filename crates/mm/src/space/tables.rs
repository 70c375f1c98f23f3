//! All the page tables of one VM. Every change goes through here, so none of them is left behind.

use alloc::boxed::Box;
use core::ops::Range;

use bulkhead_abi::secure::{SECURE_MEMORY_BASE, SECURE_MEMORY_SIZE};
use bulkhead_hal::{OutOfFrames, Permissions};
use bulkhead_types::GuestPhys;

use crate::table::{PageTable, Spares};
use crate::{dma::DmaDomain, mapping::Mapping};

/// Where a secure world has its own RAM.
pub const SECURE_RAM: Range<GuestPhys> =
    GuestPhys::new(SECURE_MEMORY_BASE)..GuestPhys::new(SECURE_MEMORY_BASE + SECURE_MEMORY_SIZE);

/// Whether the VM's devices are to see a range too. They reach its RAM, and nothing else.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dma {
    Follows,
    Excluded,
}

/// One of a VM's tables. Pages are mapped in this order, and unmapped in the opposite one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Which {
    Nested,
    Secure,
    Dma,
}

impl Which {
    pub const ALL: [Self; 3] = [Self::Nested, Self::Secure, Self::Dma];

    /// What this table has in place of a mapping of the nested table's.
    pub fn view_of(self, mapping: Mapping) -> Mapping {
        let withheld =
            if self == Self::Secure { Permissions::EXECUTE } else { Permissions::empty() };
        Mapping { permissions: mapping.permissions - withheld, ..mapping }
    }

    /// The start of a range up to the next end of `SECURE_RAM`, and whether this table follows the
    /// nested one there.
    pub fn first_part(self, range: Range<GuestPhys>) -> (Range<GuestPhys>, bool) {
        if self != Self::Secure || range.start >= SECURE_RAM.end {
            (range, true)
        } else if range.start < SECURE_RAM.start {
            (range.start..range.end.min(SECURE_RAM.start), true)
        } else {
            (range.start..range.end.min(SECURE_RAM.end), false)
        }
    }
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
    /// The DMA table has caught up with the nested one.
    pub dma_is_filled: bool,
    pub stale: Stale,
}

impl Tables {
    /// Whether that table is to have what the nested one has.
    pub fn follows(&self, which: Which) -> bool {
        match which {
            Which::Nested => true,
            Which::Secure => self.is_sealed,
            Which::Dma => self.dma.is_some(),
        }
    }

    /// A table that is about to be changed, if the VM has it.
    pub fn changing(&mut self, which: Which) -> Option<&mut dyn PageTable> {
        self.stale.tlbs |= which != Which::Dma;
        match which {
            Which::Nested => Some(&mut *self.nested),
            Which::Secure => Some(&mut **self.secure.as_mut()?),
            Which::Dma => self.dma_table(Dma::Follows),
        }
    }

    /// See [`PageTable::free_spare`].
    pub fn free_spare(&mut self, which: Which, spares: &mut Spares) -> bool {
        let table = match which {
            Which::Nested => Some(&mut self.nested),
            Which::Secure => self.secure.as_mut(),
            Which::Dma => self.dma.as_mut().map(|(_, table)| table),
        };
        table.is_some_and(|table| table.free_spare(spares))
    }

    /// Maps a small range at once. On failure, no table keeps an old mapping in the range that the nested table has lost.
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
    fn mirror(&mut self, range: Range<GuestPhys>, mapping: Mapping) -> Result<(), OutOfFrames> {
        let Some(table) = self.secure.as_mut().filter(|_| self.is_sealed) else {
            return Ok(());
        };
        let mapping = Which::Secure.view_of(mapping);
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

pub fn outside_secure_ram(
    range: &Range<GuestPhys>,
) -> impl Iterator<Item = Range<GuestPhys>> + use<> {
    let below = range.start..range.end.min(SECURE_RAM.start);
    let above = range.start.max(SECURE_RAM.end)..range.end;
    [below, above].into_iter().filter(|part| !part.is_empty())
}
