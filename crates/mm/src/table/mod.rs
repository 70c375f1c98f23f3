//! The one page table, for CPUs and IOMMUs alike.
//!
//! Its users keep walking it while it changes. So a live entry changes in one store, a page that
//! stays mapped is never absent in between, and a level that falls empty is not freed: their caches
//! may still lead to it. It is kept for reuse at the same depth of the same table, where a stale
//! walk can find nothing but this VM's own pages.
//!
//! A `PageTable64` owns the levels and answers queries. Its cursor is not used, because it can
//! neither split a page that is in use nor give back an empty level.

mod entry;
#[cfg(test)]
mod tests;

use alloc::{boxed::Box, vec::Vec};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering};

use bulkhead_hal::{OutOfFrames, PageSize, Permissions, TableFormat, TableLayout, TableMemory};
use bulkhead_types::{GuestPhys, HostPhys, PAGE_SIZE};
use entry::{Entry, Ept, Format, Npt, Vtd};
use memory_addr::{PhysAddr, align_down};
use page_table_multiarch::{GenericPTE, MappingFlags, PageTable64, PagingMetaData};

use crate::mapping::{ADDRESS_LIMIT, Caching, Mapping, Run};

const ENTRIES: usize = 512;
const SPACE: usize = ADDRESS_LIMIT.as_usize();
/// The bytes that an entry of the top level covers.
const TOP_SPAN: usize = SPACE / ENTRIES;

/// Ranges are whole pages. Changes flush no TLB. Dropping the table frees all its frames.
pub trait PageTable: Send + Sync {
    /// The level at which the hardware starts its walk.
    fn root(&self) -> HostPhys;

    /// Maps a range with the largest pages that fit, replacing whatever was there. On failure,
    /// part of the range may be mapped.
    fn map(&mut self, range: Range<GuestPhys>, mapping: Mapping) -> Result<(), OutOfFrames>;

    /// Unmaps whatever is mapped in a range, splitting large pages that straddle its ends. The
    /// time taken follows what is mapped there, not the size of the range.
    fn unmap(&mut self, range: Range<GuestPhys>) -> Result<(), OutOfFrames>;

    /// Likewise, but a large page that cannot be split is unmapped whole.
    fn unmap_at_least(&mut self, range: Range<GuestPhys>);

    /// Frees one empty level, if there is one. No hardware may be walking the table any more.
    fn free_spare(&mut self) -> bool;

    /// The first mapped address at or after `from`.
    fn next_mapped(&self, from: GuestPhys) -> Option<GuestPhys>;

    /// The mapping of this very byte, and how many bytes from it lie in the same hardware page.
    fn lookup(&self, address: GuestPhys) -> Option<(Mapping, usize)>;

    /// The lowest page that is mapped in a range, as far as it lies there.
    fn first_run(&self, range: Range<GuestPhys>) -> Option<Run> {
        if range.is_empty() {
            return None;
        }
        let start = self.next_mapped(range.start).filter(|start| range.contains(start))?;
        let (mapping, size) = self.lookup(start)?;
        Some(Run { start, size: size.min(range.end - start), mapping })
    }
}

/// A table that maps nothing.
pub fn new<M: TableMemory>(layout: TableLayout) -> Result<Box<dyn PageTable>, OutOfFrames> {
    Ok(match layout.format {
        TableFormat::Ept => Box::new(Table::<Ept, M>::new(layout)?),
        TableFormat::Npt => Box::new(Table::<Npt, M>::new(layout)?),
        TableFormat::Vtd { snoop: true, .. } => Box::new(Table::<Vtd<true>, M>::new(layout)?),
        TableFormat::Vtd { snoop: false, .. } => Box::new(Table::<Vtd<false>, M>::new(layout)?),
    })
}

struct GuestSpace;

impl PagingMetaData for GuestSpace {
    const LEVELS: usize = 4;
    const PA_MAX_BITS: usize = 52;
    const VA_MAX_BITS: usize = 48;
    type VirtAddr = GuestPhys;

    /// The address space's commit flushes the TLBs that matter, which are not this CPU's own.
    fn flush_tlb(_: Option<GuestPhys>) {}
}

struct Table<F: Format, M: TableMemory> {
    levels: PageTable64<GuestSpace, Entry<F>, M>,
    layout: TableLayout,
    /// An IOMMU that walks only three levels starts at the one under the top level's first entry.
    hardware_root: PhysAddr,
    /// Empty levels, each with the span of the entry that led to it.
    spares: Vec<(PhysAddr, usize)>,
}

/// Where the walk for an address ends: at a page, or at a hole.
struct Slot<'a, F> {
    entry: Entry<F>,
    /// That entry and the ones after it in its level.
    onward: &'a [AtomicU64],
    /// The bytes that each of them covers.
    span: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum IfUnsplittable {
    Fail,
    UnmapWhole,
}

impl<F: Format, M: TableMemory> Table<F, M> {
    fn new(layout: TableLayout) -> Result<Self, OutOfFrames> {
        let levels = PageTable64::try_new().map_err(|_| OutOfFrames)?;
        let hardware_root = levels.root_paddr();
        let mut table = Self { levels, layout, hardware_root, spares: Vec::new() };
        Self::publish(table.level(hardware_root));
        if matches!(layout.format, TableFormat::Vtd { levels: 3, .. }) {
            table.hardware_root = table.deepen(0)?;
        }
        Ok(table)
    }

    fn level(&self, frame: PhysAddr) -> &[AtomicU64; ENTRIES] {
        // SAFETY: callers pass frames that this table has from `M`, and it frees none until it is dropped.
        unsafe { &*M::phys_to_virt(frame).as_ptr_of() }
    }

    fn publish(entries: &[AtomicU64]) {
        if !F::WALKER_SNOOPS {
            M::write_back(entries);
        }
    }

    fn store(entry: &AtomicU64, value: u64) {
        entry.store(value, Ordering::Release);
        Self::publish(core::slice::from_ref(entry));
    }

    /// Points consecutive entries at consecutive pages.
    fn fill(entries: &[AtomicU64], target: PhysAddr, span: usize, flags: MappingFlags) {
        let first = Entry::<F>::new_page(target, flags, span > PAGE_SIZE).bits();
        for (index, entry) in entries.iter().enumerate() {
            entry.store((first + index * span) as u64, Ordering::Relaxed);
        }
        Self::publish(entries);
    }

    fn slot(&self, address: usize) -> Slot<'_, F> {
        let (mut frame, mut span) = (self.levels.root_paddr(), TOP_SPAN);
        loop {
            let onward = &self.level(frame)[address / span % ENTRIES..];
            let entry = Entry::from_bits(onward[0].load(Ordering::Relaxed));
            if span == PAGE_SIZE || entry.is_huge() || !entry.is_present() {
                return Slot { entry, onward, span };
            }
            (frame, span) = (entry.paddr(), span / ENTRIES);
        }
    }

    /// A level with no entries, to go under an entry that covers `span`.
    fn empty_level(&mut self, span: usize) -> Result<PhysAddr, OutOfFrames> {
        if let Some(index) = self.spares.iter().rposition(|&(_, above)| above == span) {
            return Ok(self.spares.swap_remove(index).0);
        }
        let frame = M::alloc_frame().ok_or(OutOfFrames)?;
        Self::publish(self.level(frame));
        Ok(frame)
    }

    /// Puts a level under the walk's end for `address`, which maps the same as that entry did.
    fn deepen(&mut self, address: usize) -> Result<PhysAddr, OutOfFrames> {
        let frame = self.empty_level(self.slot(address).span)?;
        let Slot { entry, onward, span } = self.slot(address);
        if entry.is_present() {
            Self::fill(self.level(frame), entry.paddr(), span / ENTRIES, entry.flags());
        }
        Self::store(&onward[0], Entry::<F>::new_table(frame).bits() as u64);
        Ok(frame)
    }

    /// Unmaps a range that lies within one level, whose entries each cover `span`.
    fn clear(
        &mut self,
        frame: PhysAddr,
        span: usize,
        range: Range<usize>,
        fallback: IfUnsplittable,
    ) -> Result<(), OutOfFrames> {
        let mut next = range.start;
        while next < range.end {
            let index = next / span % ENTRIES;
            let part = next..range.end.min(align_down(next, span) + span);
            let entry = Entry::<F>::from_bits(self.level(frame)[index].load(Ordering::Relaxed));
            if entry.is_huge() && part.len() < span {
                match self.deepen(next) {
                    Ok(_) => continue,
                    Err(error) if fallback == IfUnsplittable::Fail => return Err(error),
                    Err(_) => {}
                }
            }
            next = part.end;
            if !entry.is_present() {
                continue;
            }
            let leads_to_level = !entry.is_huge() && span > PAGE_SIZE;
            if leads_to_level {
                self.clear(entry.paddr(), span / ENTRIES, part, fallback)?;
            }
            if !leads_to_level || self.retire_if_empty(entry.paddr(), span) {
                Self::store(&self.level(frame)[index], 0);
            }
        }
        Ok(())
    }

    /// Makes a level a spare if nothing is left in it, and says whether it has.
    fn retire_if_empty(&mut self, frame: PhysAddr, span: usize) -> bool {
        let is_empty = self.level(frame).iter().all(|entry| entry.load(Ordering::Relaxed) == 0);
        let retires = is_empty && frame != self.hardware_root && self.spares.try_reserve(1).is_ok();
        if retires {
            self.spares.push((frame, span));
        }
        retires
    }

    /// Maps the start of a range, and says how much of it. That is nothing if it had to add a level.
    fn map_some(
        &mut self,
        range: Range<usize>,
        target: PhysAddr,
        flags: MappingFlags,
    ) -> Result<usize, OutOfFrames> {
        let is_code = flags.contains(MappingFlags::EXECUTE);
        let limit = if is_code { self.layout.largest_code_page } else { self.layout.largest_page };
        let fits = |page: &PageSize| {
            *page as usize <= range.len().min(limit as usize)
                && page.is_aligned(range.start | target.as_usize())
        };
        let page = [PageSize::Size1G, PageSize::Size2M].into_iter().find(fits);

        let Slot { onward, span, .. } = self.slot(range.start);
        if span > page.unwrap_or(PageSize::Size4K) as usize {
            self.deepen(range.start)?;
            return Ok(0);
        }
        // Only in the last level is every neighbour sure to be a page or a hole too.
        let count = if span == PAGE_SIZE { onward.len().min(range.len() / PAGE_SIZE) } else { 1 };
        Self::fill(&onward[..count], target, span, flags);
        Ok(count * span)
    }
}

/// The part of a range that lies inside the address space.
fn bounds(range: Range<GuestPhys>) -> Range<usize> {
    range.start.as_usize()..range.end.as_usize().min(SPACE)
}

impl<F: Format, M: TableMemory> PageTable for Table<F, M> {
    fn root(&self) -> HostPhys {
        self.hardware_root.as_usize().into()
    }

    fn map(&mut self, range: Range<GuestPhys>, mapping: Mapping) -> Result<(), OutOfFrames> {
        let mut flags = MappingFlags::READ;
        flags.set(MappingFlags::WRITE, mapping.permissions.contains(Permissions::WRITE));
        flags.set(MappingFlags::EXECUTE, mapping.permissions.contains(Permissions::EXECUTE));
        flags.set(MappingFlags::UNCACHED, mapping.caching == Caching::Uncached);

        let (mut rest, mut target) = (bounds(range), PhysAddr::from(mapping.target.as_usize()));
        while rest.len() >= PAGE_SIZE {
            let mapped = self.map_some(rest.clone(), target, flags)?;
            rest.start += mapped;
            target += mapped;
        }
        Ok(())
    }

    fn unmap(&mut self, range: Range<GuestPhys>) -> Result<(), OutOfFrames> {
        self.clear(self.levels.root_paddr(), TOP_SPAN, bounds(range), IfUnsplittable::Fail)
    }

    fn unmap_at_least(&mut self, range: Range<GuestPhys>) {
        let root = self.levels.root_paddr();
        let cleared = self.clear(root, TOP_SPAN, bounds(range), IfUnsplittable::UnmapWhole);
        debug_assert_eq!(cleared, Ok(()));
    }

    fn free_spare(&mut self) -> bool {
        let Some((frame, _)) = self.spares.pop() else { return false };
        M::dealloc_frame(frame);
        true
    }

    fn next_mapped(&self, from: GuestPhys) -> Option<GuestPhys> {
        let mut next = from.as_usize();
        while next < SPACE {
            let slot = self.slot(next);
            if slot.entry.is_present() {
                return Some(next.into());
            }
            next = align_down(next, slot.span) + slot.span;
        }
        None
    }

    fn lookup(&self, address: GuestPhys) -> Option<(Mapping, usize)> {
        if address >= ADDRESS_LIMIT {
            return None;
        }
        let (target, flags, page) = self.levels.query(address).ok()?;
        let mut permissions = Permissions::READ;
        permissions.set(Permissions::WRITE, flags.contains(MappingFlags::WRITE));
        permissions.set(Permissions::EXECUTE, flags.contains(MappingFlags::EXECUTE));
        let uncached = flags.contains(MappingFlags::UNCACHED);
        let caching = if uncached { Caching::Uncached } else { Caching::WriteBack };
        let rest = page as usize - page.align_offset(address.as_usize());
        Some((Mapping { target: target.as_usize().into(), permissions, caching }, rest))
    }
}

impl<F: Format, M: TableMemory> Drop for Table<F, M> {
    fn drop(&mut self) {
        while self.free_spare() {}
    }
}
