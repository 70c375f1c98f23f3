//! Edits of an address space, in pieces, and their commit.
//!
//! The address space is locked for one piece at a time, so its vCPUs run on in between.

use core::ops::Range;

use bulkhead_hal::{OutOfFrames, PageSize};
use bulkhead_types::task::yield_now;
use bulkhead_types::{GuestPhys, ensure};

use super::AddressSpace;
use super::area::Layout;
use super::tables::{Stale, Which};
use crate::mapping::{EVERYTHING, Extent, MapError, Mapping};
use crate::table::PageTable;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    /// Adds the levels that an edit needs, so that it cannot run out of frames halfway.
    Prepare,
    Apply,
}

/// Some edits of an address space. Dropping it asks for the flushes that they need.
pub struct Change<'a> {
    pub space: &'a AddressSpace,
    stale: Stale,
}

impl<'a> Change<'a> {
    pub fn of(space: &'a AddressSpace) -> Self {
        Self { space, stale: Stale::default() }
    }

    /// Makes one short edit.
    pub fn edit<T>(&mut self, edit: impl FnOnce(&mut Layout) -> T) -> T {
        let mut layout = self.space.layout.lock();
        let result = edit(&mut layout);
        let stale = core::mem::take(&mut layout.tables.stale);
        self.stale.tlbs |= stale.tlbs;
        self.stale.iotlb = self.stale.iotlb.or(stale.iotlb);
        result
    }

    /// Maps a range as RAM in every table, or with no `mapping` unmaps it. It stops at a BAR.
    pub async fn set(
        &mut self,
        range: Range<GuestPhys>,
        mapping: Option<Mapping>,
        pass: Pass,
    ) -> Result<(), MapError> {
        let mut order = Which::ALL;
        if mapping.is_none() {
            order.reverse();
        }
        let follows = {
            let layout = self.space.layout.lock();
            order.map(|which| layout.tables.follows(which))
        };
        for (which, _) in order.into_iter().zip(follows).filter(|&(_, follows)| follows) {
            let mut rest = range.clone();
            while !rest.is_empty() {
                let mapping = mapping.map(|mapping| mapping.offset_by(rest.start - range.start));
                rest.start += self.edit(|layout| {
                    ensure(!layout.has_mmio_in(&rest), MapError::occupied(&rest))?;
                    Ok::<_, MapError>(set_piece(layout, which, rest.clone(), mapping, pass)?)
                })?;
                yield_now().await;
            }
        }
        Ok(())
    }

    /// Maps a range in the nested table alone. A secure world sees it once that is sealed.
    pub async fn map_for_cpus(
        &mut self,
        range: Range<GuestPhys>,
        mapping: Mapping,
    ) -> Result<(), OutOfFrames> {
        let mut rest = range.clone();
        while !rest.is_empty() {
            let mapping = Some(mapping.offset_by(rest.start - range.start));
            rest.start += self.edit(|layout| {
                set_piece(layout, Which::Nested, rest.clone(), mapping, Pass::Apply)
            })?;
            yield_now().await;
        }
        Ok(())
    }

    /// Unmaps a range from one table, and needs no frame: a large page that it touches goes whole.
    pub async fn sweep(&mut self, which: Which, mut rest: Range<GuestPhys>) {
        while !rest.is_empty() {
            rest.start += self.edit(|layout| {
                let Some(table) = layout.tables.changing(which) else {
                    return rest.end - rest.start;
                };
                let size = match table.prepare(rest.clone(), None) {
                    Ok(size) => size,
                    Err(OutOfFrames) => table.extent(rest.clone()).size,
                };
                unmap_piece(table, rest.start..rest.start + size);
                size
            });
            yield_now().await;
        }
    }

    /// Takes back the levels that were prepared for a range and have stayed empty.
    pub async fn prune(&mut self, range: Range<GuestPhys>) {
        for which in Which::ALL {
            let mut next = range.start;
            while next < range.end {
                let prune = |layout: &mut Layout| Some(layout.tables.changing(which)?.prune(next));
                let Some(size) = self.edit(prune) else { break };
                next += size;
                yield_now().await;
            }
        }
    }

    /// Gives a table that has just begun to follow the nested one all that it has missed.
    pub async fn catch_up(&mut self, which: Which) -> Result<(), OutOfFrames> {
        let mut rest = EVERYTHING;
        while !rest.is_empty() {
            rest.start += self.edit(|layout| {
                let Extent { size, mapping } = layout.tables.nested.extent(rest.clone());
                let range = rest.start..rest.start + size;
                if mapping.is_none() || (which == Which::Dma && layout.has_mmio_in(&range)) {
                    return Ok(size);
                }
                set_piece(layout, which, range, mapping, Pass::Apply)
            })?;
            yield_now().await;
        }
        Ok(())
    }

    /// Waits until no vCPU and no device reaches what has gone, and then frees the empty levels.
    pub async fn commit(mut self) {
        let take_spares = |layout: &mut Layout| {
            Which::ALL.map(|which| layout.tables.changing(which).map(|table| table.take_spares()))
        };
        let (spares, space) = (self.edit(take_spares), self.space);
        drop(self);
        space.flushed().await;
        for (which, spares) in Which::ALL.into_iter().zip(spares) {
            let Some(mut spares) = spares else { continue };
            while space.layout.lock().tables.free_spare(which, &mut spares) {
                yield_now().await;
            }
        }
    }
}

impl Drop for Change<'_> {
    /// Afterwards no device uses an old translation, and no vCPU enters its guest with one.
    fn drop(&mut self) {
        if let Some(domain) = self.stale.iotlb {
            domain.flush_iotlb();
        }
        if self.stale.tlbs {
            self.space.tlbs.request_flush();
        }
    }
}

/// Changes the start of a range in one table, and says how much of it is done.
fn set_piece(
    layout: &mut Layout,
    which: Which,
    range: Range<GuestPhys>,
    mapping: Option<Mapping>,
    pass: Pass,
) -> Result<usize, OutOfFrames> {
    let (part, is_followed) = which.first_part(range);
    let is_wanted = is_followed && layout.tables.follows(which);
    let Some(table) = layout.tables.changing(which).filter(|_| is_wanted) else {
        return Ok(part.end - part.start);
    };
    let mapping = mapping.map(|mapping| which.view_of(mapping));
    let size = table.prepare(part.clone(), mapping)?;
    let piece = part.start..part.start + size;
    match (pass, mapping) {
        (Pass::Prepare, _) => {}
        (Pass::Apply, Some(mapping)) => table.map(piece, mapping)?,
        (Pass::Apply, None) => unmap_piece(table, piece),
    }
    Ok(size)
}

/// Unmaps what [`PageTable::prepare`] has allowed.
fn unmap_piece(table: &mut dyn PageTable, piece: Range<GuestPhys>) {
    if piece.end - piece.start > PageSize::Size2M as usize && table.lookup(piece.start).is_none() {
        // So long a piece with no page at its start is one hole, which would be slow to walk.
        table.prune(piece.start);
    } else {
        table.unmap_at_least(piece);
    }
}
