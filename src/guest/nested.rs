//! Nested page tables.
//!
//! Other CPUs may be running the guest while its table changes. So a live entry changes in one
//! store, a page that stays mapped is never absent in between, and a level that falls empty is not
//! freed: their caches may still lead to it. It is kept for reuse at the same depth of the same
//! table, where a stale walk can find nothing but this guest's own pages.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering};

use bulkhead_vmm::{
    address::{GuestPhys, HostPhys, PAGE_SIZE},
    arch::{Caching, Mapping, NestedTable, OutOfFrames, Rights},
};
use page_table_multiarch::{
    GenericPTE, MappingFlags, PageSize, PageTable64, PagingHandler, PagingMetaData,
};

use super::nested_entry::{Entry, Format};
use crate::host::frames::TableFrames;

const ENTRIES: usize = 512;
const SPACE: usize = 1 << GuestSpace::VA_MAX_BITS;

struct GuestSpace;

impl PagingMetaData for GuestSpace {
    const LEVELS: usize = 4;
    const PA_MAX_BITS: usize = 52;
    const VA_MAX_BITS: usize = 48;
    type VirtAddr = GuestPhys;

    /// The CPUs that cache these entries are the guest's, so the VMM has each of them flush.
    fn flush_tlb(_: Option<GuestPhys>) {}
}

/// The largest pages that a table may use.
pub struct PageLimits {
    pub data: PageSize,
    pub code: PageSize,
}

pub struct Table<F: Format> {
    table: PageTable64<GuestSpace, Entry<F>, TableFrames>,
    limits: PageLimits,
    /// Empty levels, each with the span of the entry that led to it.
    spares: Vec<(HostPhys, usize)>,
}

/// Where the walk for an address ends: at a page, or at a hole.
struct Slot<'a, F> {
    entry: Entry<F>,
    /// That entry and the ones after it in its level.
    onward: &'a [AtomicU64],
    /// The bytes that each of them covers.
    span: usize,
}

impl<F: Format> Table<F> {
    pub fn new(limits: PageLimits) -> Result<Self, OutOfFrames> {
        let table = PageTable64::try_new().map_err(|_| OutOfFrames)?;
        Ok(Self { table, limits, spares: Vec::new() })
    }

    fn level(&self, frame: HostPhys) -> &[AtomicU64; ENTRIES] {
        // SAFETY: callers pass frames of this table, which are identity-mapped and live as long as it.
        unsafe { &*(frame.as_usize() as *const _) }
    }

    fn slot(&self, address: usize) -> Slot<'_, F> {
        let (mut frame, mut span) = (self.root(), SPACE / ENTRIES);
        loop {
            let onward = &self.level(frame)[address / span % ENTRIES..];
            let entry = Entry::from_bits(onward[0].load(Ordering::Relaxed));
            if span == PAGE_SIZE || entry.is_huge() || !entry.is_present() {
                return Slot { entry, onward, span };
            }
            (frame, span) = (entry.paddr(), span / ENTRIES);
        }
    }

    /// Puts a level under the walk's end for `address`, which maps the same as that entry did.
    fn deepen(&mut self, address: usize) -> Result<(), OutOfFrames> {
        let span = self.slot(address).span;
        let frame = match self.spare_for(span) {
            Some(index) => self.spares.swap_remove(index).0,
            None => TableFrames::alloc_frame().ok_or(OutOfFrames)?,
        };
        let Slot { entry, onward, .. } = self.slot(address);
        if entry.is_present() {
            Self::fill(self.level(frame), entry.paddr(), span / ENTRIES, entry.flags());
        }
        onward[0].store(Entry::<F>::new_table(frame).bits() as u64, Ordering::Release);
        Ok(())
    }

    fn spare_for(&self, span: usize) -> Option<usize> {
        self.spares.iter().rposition(|&(_, above)| above == span)
    }

    /// Unmaps a range that lies within one level, whose entries each cover `span`.
    fn clear(
        &mut self,
        frame: HostPhys,
        span: usize,
        mut next: usize,
        end: usize,
    ) -> Result<(), OutOfFrames> {
        while next < end {
            let index = next / span % ENTRIES;
            let stop = end.min(memory_addr::align_down(next, span) + span);
            let entry = Entry::<F>::from_bits(self.level(frame)[index].load(Ordering::Relaxed));
            if entry.is_huge() && stop - next < span {
                self.deepen(next)?;
                continue;
            }
            let mut unused = true;
            if entry.is_present() && !entry.is_huge() && span > PAGE_SIZE {
                self.clear(entry.paddr(), span / ENTRIES, next, stop)?;
                let below = self.level(entry.paddr());
                unused = below.iter().all(|entry| entry.load(Ordering::Relaxed) == 0);
                if unused {
                    self.spares.try_reserve(1).map_err(|_| OutOfFrames)?;
                    self.spares.push((entry.paddr(), span));
                }
            }
            if unused {
                self.level(frame)[index].store(0, Ordering::Relaxed);
            }
            next = stop;
        }
        Ok(())
    }

    fn fill(entries: &[AtomicU64], target: HostPhys, span: usize, flags: MappingFlags) {
        let first = Entry::<F>::new_page(target, flags, span > PAGE_SIZE).bits();
        for (index, entry) in entries.iter().enumerate() {
            entry.store((first + index * span) as u64, Ordering::Relaxed);
        }
    }

    /// Maps the start of a range, and says how much of it.
    fn map_some(
        &mut self,
        start: usize,
        size: usize,
        target: HostPhys,
        flags: MappingFlags,
    ) -> Result<usize, OutOfFrames> {
        let limit =
            if flags.contains(MappingFlags::EXECUTE) { self.limits.code } else { self.limits.data };
        let fits = |page: &PageSize| {
            *page as usize <= size.min(limit as usize) && page.is_aligned(start | target.as_usize())
        };
        let page =
            [PageSize::Size1G, PageSize::Size2M].into_iter().find(fits).unwrap_or(PageSize::Size4K);

        let slot = self.slot(start);
        if slot.span <= page as usize {
            // Only in the last level is every neighbour sure to be a page or a hole too.
            let count =
                if slot.span == PAGE_SIZE { slot.onward.len().min(size / PAGE_SIZE) } else { 1 };
            Self::fill(&slot.onward[..count], target, slot.span, flags);
            Ok(count * slot.span)
        } else if slot.entry.is_present() || self.spare_for(slot.span).is_some() {
            self.deepen(start).map(|()| 0)
        } else {
            let mapped = self.table.cursor().map(GuestPhys::from_usize(start), target, page, flags);
            mapped.map(|()| page as usize).map_err(|_| OutOfFrames)
        }
    }
}

/// The whole pages of a range that lie inside the address space.
fn bounds(start: GuestPhys, size: usize) -> (usize, usize) {
    let end = start.as_usize().saturating_add(size).min(SPACE);
    (memory_addr::align_down_4k(start.as_usize()), memory_addr::align_down_4k(end))
}

impl<F: Format> NestedTable for Table<F> {
    fn root(&self) -> HostPhys {
        self.table.root_paddr()
    }

    fn map(&mut self, start: GuestPhys, size: usize, mapping: Mapping) -> Result<(), OutOfFrames> {
        let mut flags = MappingFlags::READ;
        flags.set(MappingFlags::WRITE, mapping.rights.contains(Rights::WRITE));
        flags.set(MappingFlags::EXECUTE, mapping.rights.contains(Rights::EXECUTE));
        flags.set(MappingFlags::UNCACHED, mapping.caching == Caching::Uncached);

        let (start, end) = bounds(start, size);
        let mut next = start;
        while next < end {
            next += self.map_some(next, end - next, mapping.target + (next - start), flags)?;
        }
        Ok(())
    }

    fn unmap(&mut self, start: GuestPhys, size: usize) -> Result<(), OutOfFrames> {
        let (start, end) = bounds(start, size);
        self.clear(self.root(), SPACE / ENTRIES, start, end)
    }

    fn next_mapped(&self, from: GuestPhys) -> Option<GuestPhys> {
        let mut next = from.as_usize();
        while next < SPACE {
            let slot = self.slot(next);
            if slot.entry.is_present() {
                return Some(GuestPhys::from_usize(next));
            }
            next = memory_addr::align_down(next, slot.span) + slot.span;
        }
        None
    }

    fn lookup(&self, address: GuestPhys) -> Option<(Mapping, usize)> {
        if address.as_usize() >= SPACE {
            return None;
        }
        let (target, flags, page) = self.table.query(address).ok()?;
        let mut rights = Rights::READ;
        rights.set(Rights::WRITE, flags.contains(MappingFlags::WRITE));
        rights.set(Rights::EXECUTE, flags.contains(MappingFlags::EXECUTE));
        let uncached = flags.contains(MappingFlags::UNCACHED);
        let caching = if uncached { Caching::Uncached } else { Caching::WriteBack };
        let rest = page as usize - page.align_offset(address.as_usize());
        Some((Mapping { target, rights, caching }, rest))
    }
}

impl<F: Format> Drop for Table<F> {
    fn drop(&mut self) {
        self.spares.iter().for_each(|&(frame, _)| TableFrames::dealloc_frame(frame));
    }
}
