//! The one page table, for CPUs and IOMMUs alike.
//!
//! Its users keep walking it while it changes. So a live entry changes in one store, a page that
//! stays mapped is never absent in between, and a level that falls empty is not freed: their caches
//! may still lead to it. It is kept as a spare for the same depth of the same table, where a stale
//! walk can find nothing but this VM's own pages, and is freed after a flush.
//!
//! A `PageTable64` owns the levels and answers queries. Its cursor is not used, because it can
//! neither split a page that is in use nor give back an empty level.

mod entry;
mod spares;
#[cfg(test)]
mod tests;

use alloc::boxed::Box;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering};

use bulkhead_hal::{OutOfFrames, PageSize, Permissions, TableFormat, TableLayout, TableMemory};
use bulkhead_types::{GuestPhys, HostPhys, PAGE_SIZE};
use entry::{AmdVi, Entry, Ept, Format, Npt, Vtd};
use memory_addr::{PhysAddr, align_down};
use page_table_multiarch::{GenericPTE, MappingFlags, PageTable64, PagingMetaData};
pub use spares::Spares;

use crate::mapping::{ADDRESS_LIMIT, Caching, Extent, Mapping, Run};
use crate::quota::Quota;

const ENTRIES: usize = 512;
const SPACE: usize = ADDRESS_LIMIT.as_usize();
/// The bytes that an entry of the top level covers.
const TOP_SPAN: usize = SPACE / ENTRIES;
/// The most small pages that [`PageTable::prepare`] allows in one change.
const PAGES_IN_PIECE: usize = 256;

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

    /// Gets ready to map a range, or with no `mapping` to unmap it, and changes no translation.
    /// Says how much of its start can now be changed in a short time and with no new level. That
    /// is nothing if it had to add a level.
    fn prepare(
        &mut self,
        range: Range<GuestPhys>,
        mapping: Option<Mapping>,
    ) -> Result<usize, OutOfFrames>;

    /// Makes spares of the empty levels on the way to an address. Says how far on the next are.
    fn prune(&mut self, address: GuestPhys) -> usize;

    /// Takes the spares out of use.
    fn take_spares(&mut self) -> Spares;

    /// Frees one of the spares that this table gave out, and says whether there was one. Every
    /// cache of the table must have been flushed since.
    fn free_spare(&mut self, spares: &mut Spares) -> bool;

    /// What lies at the start of a range that is not empty. This looks at one level at most.
    fn extent(&self, range: Range<GuestPhys>) -> Extent;

    /// The mapping of this very byte, and how many bytes from it lie in the same hardware page.
    fn lookup(&self, address: GuestPhys) -> Option<(Mapping, usize)>;

    /// The lowest page that is mapped in a range, as far as it lies there.
    fn first_run(&self, mut range: Range<GuestPhys>) -> Option<Run> {
        while !range.is_empty() {
            let Extent { size, mapping } = self.extent(range.clone());
            if let Some(mapping) = mapping {
                return Some(Run { start: range.start, size, mapping });
            }
            range.start += size;
        }
        None
    }
}

/// A table that maps nothing.
pub fn new<M: TableMemory>(
    layout: TableLayout,
    quota: &'static Quota,
) -> Result<Box<dyn PageTable>, OutOfFrames> {
    Ok(match layout.format {
        TableFormat::Ept => Box::new(Table::<Ept, M>::new(layout, quota)?),
        TableFormat::Npt => Box::new(Table::<Npt, M>::new(layout, quota)?),
        TableFormat::AmdVi => Box::new(Table::<AmdVi, M>::new(layout, quota)?),
        TableFormat::Vtd { snoop: true, .. } => {
            Box::new(Table::<Vtd<true>, M>::new(layout, quota)?)
        }
        TableFormat::Vtd { snoop: false, .. } => {
            Box::new(Table::<Vtd<false>, M>::new(layout, quota)?)
        }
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
    spares: Spares,
    quota: &'static Quota,
    /// How many frames it has charged to the quota.
    frames: usize,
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
    fn new(layout: TableLayout, quota: &'static Quota) -> Result<Self, OutOfFrames> {
        let levels = quota.charge(|| PageTable64::try_new().ok())?;
        let (hardware_root, spares) = (levels.root_paddr(), Spares::default());
        let mut table = Self { levels, layout, hardware_root, spares, quota, frames: 1 };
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
        if let Some(frame) = self.spares.pop::<M>(span) {
            Self::publish(&self.level(frame)[..1]);
            return Ok(frame);
        }
        let frame = self.quota.charge(M::alloc_frame)?;
        self.frames += 1;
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
        Self::store(&onward[0], Entry::<F>::leading_to(frame, span).bits() as u64);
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
        if span == PAGE_SIZE {
            let entries = &self.level(frame)[range.start / span % ENTRIES..][..range.len() / span];
            entries.iter().for_each(|entry| entry.store(0, Ordering::Relaxed));
            Self::publish(entries);
            return Ok(());
        }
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
            if entry.is_huge() {
                Self::store(&self.level(frame)[index], 0);
                continue;
            }
            self.clear(entry.paddr(), span / ENTRIES, part, fallback)?;
            if entry.paddr() != self.hardware_root && self.is_empty(entry.paddr()) {
                Self::store(&self.level(frame)[index], 0);
                // SAFETY: the level is this table's, is empty, and has just left the tree.
                unsafe { self.spares.push::<M>(entry.paddr(), span) };
            }
        }
        Ok(())
    }

    fn is_empty(&self, frame: PhysAddr) -> bool {
        // Eight entries at a time take a third of the instructions.
        let (lines, _) = self.level(frame).as_chunks::<8>();
        let bits = |line: &[AtomicU64; 8]| {
            line.iter().fold(0, |bits, entry| bits | entry.load(Ordering::Relaxed))
        };
        lines.iter().all(|line| bits(line) == 0)
    }

    /// The size of the largest page that can map the start of a range.
    fn largest_fit(&self, range: &Range<usize>, mapping: Mapping) -> usize {
        let is_code = mapping.permissions.contains(Permissions::EXECUTE);
        let limit = if is_code { self.layout.largest_code_page } else { self.layout.largest_page };
        let fits = |page: &PageSize| {
            *page as usize <= range.len().min(limit as usize)
                && page.is_aligned(range.start | mapping.target.as_usize())
        };
        let large = [PageSize::Size1G, PageSize::Size2M].into_iter().find(fits);
        large.unwrap_or(PageSize::Size4K) as usize
    }

    /// Maps the start of a range, and says how much of it. That is nothing if it had to add a level.
    fn map_some(&mut self, range: Range<usize>, mapping: Mapping) -> Result<usize, OutOfFrames> {
        let Slot { onward, span, .. } = self.slot(range.start);
        if span > self.largest_fit(&range, mapping) {
            self.deepen(range.start)?;
            return Ok(0);
        }
        let mut entries = &onward[..onward.len().min(range.len() / span)];
        if span > PAGE_SIZE {
            // A level that hangs under a neighbour must not be cut off.
            let leads_to_level = |entry: &AtomicU64| {
                let entry = Entry::<F>::from_bits(entry.load(Ordering::Relaxed));
                entry.is_present() && !entry.is_huge()
            };
            entries = &entries[..entries.iter().position(leads_to_level).unwrap_or(entries.len())];
        }
        Self::fill(entries, mapping.target.as_usize().into(), span, flags_of(mapping));
        Ok(entries.len() * span)
    }
}

fn flags_of(mapping: Mapping) -> MappingFlags {
    let mut flags = MappingFlags::READ;
    flags.set(MappingFlags::WRITE, mapping.permissions.contains(Permissions::WRITE));
    flags.set(MappingFlags::EXECUTE, mapping.permissions.contains(Permissions::EXECUTE));
    flags.set(MappingFlags::UNCACHED, mapping.caching == Caching::Uncached);
    flags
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
        let (mut rest, mut mapping) = (bounds(range), mapping);
        while rest.len() >= PAGE_SIZE {
            let mapped = self.map_some(rest.clone(), mapping)?;
            rest.start += mapped;
            mapping = mapping.offset_by(mapped);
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

    fn prepare(
        &mut self,
        range: Range<GuestPhys>,
        mapping: Option<Mapping>,
    ) -> Result<usize, OutOfFrames> {
        let numbers = bounds(range.clone());
        let Slot { entry, onward, span } = self.slot(numbers.start);
        let fits = match mapping {
            Some(mapping) => span <= self.largest_fit(&numbers, mapping),
            None if !entry.is_present() && span > PAGE_SIZE => return Ok(self.extent(range).size),
            None => numbers.start.is_multiple_of(span) && span <= numbers.len(),
        };
        if !fits {
            self.deepen(numbers.start)?;
            return Ok(0);
        }
        let pages = if span == PAGE_SIZE { onward.len().min(PAGES_IN_PIECE) } else { 1 };
        Ok(numbers.len().min(pages * span))
    }

    fn prune(&mut self, address: GuestPhys) -> usize {
        let Slot { entry, onward, span } = self.slot(address.as_usize());
        let entries = if span == PAGE_SIZE { onward.len() } else { 1 };
        if !entry.is_present() {
            self.unmap_at_least(address..address + PAGE_SIZE);
        }
        entries * span - address.as_usize() % span
    }

    fn take_spares(&mut self) -> Spares {
        core::mem::take(&mut self.spares)
    }

    fn free_spare(&mut self, spares: &mut Spares) -> bool {
        let Some(frame) = spares.pop_any::<M>() else { return false };
        M::dealloc_frame(frame);
        self.frames -= 1;
        self.quota.refund(1);
        true
    }

    fn extent(&self, range: Range<GuestPhys>) -> Extent {
        let (start, most) = (range.start.as_usize(), range.end - range.start);
        if let Some((mapping, size)) = self.lookup(range.start) {
            return Extent { size: size.min(most), mapping: Some(mapping) };
        }
        if start >= SPACE {
            return Extent { size: most, mapping: None };
        }
        let Slot { onward, span, .. } = self.slot(start);
        let touched = &onward[..onward.len().min(most / span + 2)];
        let holes = touched.iter().take_while(|entry| entry.load(Ordering::Relaxed) == 0).count();
        Extent { size: most.min(holes * span - start % span), mapping: None }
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
        let mut spares = self.take_spares();
        while self.free_spare(&mut spares) {}
        self.quota.refund(self.frames);
    }
}
