//! A secure world's memory.
//!
//! Its RAM is first *open*: the normal world sees it, and may load the trusted OS there. *Sealing*
//! takes it away from the normal world, together with the pages that the image was loaded into.
//! The Service VM never has this RAM, so it can neither read it nor lend it, and no DMA reaches it.

use alloc::vec::Vec;
use core::ops::Range;

use bulkhead_hal::PageSize;
use bulkhead_types::task::yield_now;
use bulkhead_types::{GuestPhys, HostPhys, PAGE_SIZE, ensure, ram::read_page};

use super::area::Backing;
use super::change::{Change, Pass};
use super::tables::{Dma, SECURE_RAM, Which};
use super::{AddressSpace, World};
use crate::ledger::Ram;
use crate::mapping::{EVERYTHING, Extent, MapError, Mapping, Run, whole_pages};

/// A range in parts that one level of small pages can map, so that each is a short edit.
fn parts(range: Range<GuestPhys>) -> impl Iterator<Item = Range<GuestPhys>> {
    const PART: usize = PageSize::Size2M as usize;
    let starts = (0..range.end - range.start).step_by(PART).map(move |at| range.start + at);
    starts.map(move |start| start..range.end.min(start + PART))
}

impl Change<'_> {
    /// Unmaps whatever the normal world has in the place of the secure world's RAM.
    async fn vacate_secure_ram(&mut self) -> Result<(), MapError> {
        for part in parts(SECURE_RAM) {
            self.edit(|layout| layout.remove(part, Dma::Follows))?;
            yield_now().await;
        }
        Ok(())
    }
}

impl AddressSpace {
    fn secure_ram(&self) -> Result<&'static Ram, MapError> {
        self.secure_ram.ok_or(MapError::NotOwned)
    }

    /// Scrubs the secure world's RAM, and shows it to the normal world.
    pub async fn open_secure_ram(&self) -> Result<(), MapError> {
        let ram = self.secure_ram()?;
        let mut change = self.change();
        change.vacate_secure_ram().await?;
        ram.scrub().await;
        for part in parts(SECURE_RAM) {
            let target = ram.frames().start() + (part.start - SECURE_RAM.start);
            change.edit(|layout| layout.add(part, target, Backing::SecureRam))?;
            yield_now().await;
        }
        Ok(())
    }

    /// The range of a trusted OS's image, if one could have been loaded there.
    pub fn secure_image(&self, start: GuestPhys, size: usize) -> Option<Range<GuestPhys>> {
        let image = whole_pages(start, size).ok()?;
        let is_usable = if start == SECURE_RAM.start {
            // While a saved world keeps its RAM shut, other memory can be mapped in its place. An
            // image there would be started in that RAM as it is, among the saved world's secrets.
            self.lookup(World::Normal, start)?.target == self.secure_ram?.frames().start()
        } else {
            !self.has_mmio_in(image.clone())
        };
        (is_usable && size <= SECURE_RAM.end - SECURE_RAM.start).then_some(image)
    }

    /// Takes the secure world's RAM and the image's pages from the normal world, its other vCPUs
    /// and its devices, and fills the secure world's table. On failure the image's pages come back.
    pub async fn seal(&self, image: Range<GuestPhys>) -> Result<(), MapError> {
        let mut change = self.change();
        let sealed = self.try_seal(&mut change, image).await;
        change.commit().await;
        if sealed.is_err() {
            self.unseal().await?;
        }
        sealed
    }

    async fn try_seal(
        &self,
        change: &mut Change<'_>,
        image: Range<GuestPhys>,
    ) -> Result<(), MapError> {
        let own = whole_pages(SECURE_RAM.start, image.end - image.start)?;
        ensure(own.end <= SECURE_RAM.end, MapError::NotOwned)?;
        let own_mapping = Mapping::ram(self.secure_ram()?.frames().start());
        change.vacate_secure_ram().await?;
        self.hide(change, image).await?;
        for part in parts(own) {
            let mapping = own_mapping.offset_by(part.start - SECURE_RAM.start);
            change.edit(|layout| {
                let table = layout.tables.changing(Which::Secure).ok_or(MapError::NotOwned)?;
                Ok::<_, MapError>(table.map(part, mapping)?)
            })?;
            yield_now().await;
        }
        change.edit(|layout| layout.tables.is_sealed = true);
        Ok(change.catch_up(Which::Secure).await?)
    }

    /// Unmaps the image's pages, and notes where they were.
    async fn hide(&self, change: &mut Change<'_>, image: Range<GuestPhys>) -> Result<(), MapError> {
        // Growing the list would copy it, which takes too long for one piece.
        let mut hidden = Vec::with_capacity((image.end - image.start) / PAGE_SIZE);
        let mut rest = image.clone();
        while !rest.is_empty() {
            let Extent { size, mapping } = change.edit(|layout| {
                // A BAR may have moved there since the image was checked.
                ensure(!layout.has_mmio_in(&image), MapError::occupied(&image))?;
                Ok::<_, MapError>(layout.tables.nested.extent(rest.clone()))
            })?;
            hidden.extend(mapping.map(|mapping| Run { start: rest.start, size, mapping }));
            rest.start += size;
            yield_now().await;
        }
        change.edit(|layout| layout.hidden = hidden);
        change.set(image, None, Pass::Apply).await
    }

    fn hidden(&self) -> impl Iterator<Item = Run> {
        (0..).map_while(|index| self.layout.lock().hidden.get(index).copied())
    }

    /// Moves a sealed image that was loaded outside the secure world's RAM to the start of that
    /// RAM, and scrubs the rest of it and the pages that the image has left.
    pub async fn move_secure_image(&self, image_start: GuestPhys) -> Result<(), MapError> {
        let secure = self.secure_ram()?;
        secure.scrub().await;
        for Run { start, size, mapping } in self.hidden() {
            let source = self.memory.ledger.ram_at(mapping.target).ok_or(MapError::NotOwned)?;
            let destination = secure.frames().start() + (start - image_start);
            for offset in (0..size).step_by(PAGE_SIZE) {
                move_page(source, mapping.target + offset, secure, destination + offset)?;
                yield_now().await;
            }
        }
        Ok(())
    }

    /// Writes to the secure world's RAM, `offset` bytes from its start.
    pub fn write_secure_ram(&self, offset: usize, bytes: &[u8]) -> Result<(), MapError> {
        let frames = self.secure_ram()?.frames();
        frames.write(frames.start() + offset, bytes);
        Ok(())
    }

    /// Gives the normal world the image's pages back. The secure world's RAM stays shut.
    pub async fn unseal(&self) -> Result<(), MapError> {
        let mut change = self.change();
        change.edit(|layout| layout.tables.is_sealed = false);
        change.sweep(Which::Secure, EVERYTHING).await;
        let mut outcome = Ok(());
        for run in self.hidden() {
            match change.set(run.range(), Some(run.mapping), Pass::Apply).await {
                // The guest may have moved a BAR into the hole.
                Ok(()) | Err(MapError::Occupied { .. }) => {}
                Err(error) => outcome = Err(error),
            }
            yield_now().await;
        }
        // Only now may a loan take their place.
        change.edit(|layout| layout.hidden = Vec::new());
        change.commit().await;
        outcome
    }
}

/// Copies a page, and zeroes the original.
fn move_page(source: &Ram, from: HostPhys, target: &Ram, to: HostPhys) -> Result<(), MapError> {
    let page = source.frames().page(from).ok_or(MapError::NotOwned)?;
    let mut piece = [0; PAGE_SIZE / 8];
    for offset in (0..PAGE_SIZE).step_by(piece.len()) {
        read_page(page, offset, &mut piece);
        target.frames().write(to + offset, &piece);
    }
    source.frames().zero(from, PAGE_SIZE);
    Ok(())
}
