//! A secure world's memory.
//!
//! Its RAM is first *open*: the normal world sees it, and may load the trusted OS there. *Sealing*
//! takes it away from the normal world, together with the pages that the image was loaded into.
//! The Service VM never has this RAM, so it can neither read it nor lend it, and no DMA reaches it.

use alloc::vec::Vec;
use core::ops::Range;

use bulkhead_types::{GuestPhys, PAGE_SIZE, ensure, ram::read_page};

use super::area::Backing;
use super::tables::{Dma, SECURE_RAM};
use super::{AddressSpace, World};
use crate::ledger::Ram;
use crate::mapping::{EVERYTHING, MapError, Mapping, Run, whole_pages};

impl AddressSpace {
    fn secure_ram(&self) -> Result<&'static Ram, MapError> {
        self.secure_ram.ok_or(MapError::NotOwned)
    }

    /// Scrubs the secure world's RAM, and shows it to the normal world.
    pub fn open_secure_ram(&self) -> Result<(), MapError> {
        let ram = self.secure_ram()?;
        let mut change = self.change();
        change.edit(|layout| layout.remove(SECURE_RAM, Dma::Follows))?;
        ram.scrub();
        change.edit(|layout| layout.add(SECURE_RAM, ram.frames().start(), Backing::SecureRam))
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
    pub fn seal(&self, image: Range<GuestPhys>) -> Result<(), MapError> {
        let sealed = self.try_seal(image);
        if sealed.is_err() {
            self.unseal()?;
        }
        self.await_flush();
        sealed
    }

    fn try_seal(&self, image: Range<GuestPhys>) -> Result<(), MapError> {
        let own = whole_pages(SECURE_RAM.start, image.end - image.start)?;
        ensure(own.end <= SECURE_RAM.end, MapError::NotOwned)?;
        let own_mapping = Mapping::ram(self.secure_ram()?.frames().start());

        let mut change = self.change();
        change.edit(|layout| layout.remove(SECURE_RAM, Dma::Follows))?;
        let hidden: Vec<_> = self.runs(image.clone()).collect();
        change.edit(|layout| {
            // A BAR may have moved there since the image was checked.
            ensure(!layout.has_mmio_in(&image), MapError::occupied(&image))?;
            layout.hidden = hidden;
            let tables = &mut layout.tables;
            tables.unmap(image, Dma::Follows)?;
            tables.secure.as_mut().ok_or(MapError::NotOwned)?.map(own, own_mapping)?;
            tables.is_sealed = true;
            let mut rest = EVERYTHING;
            while let Some(run) = tables.nested.first_run(rest.clone()) {
                tables.mirror(run.range(), run.mapping)?;
                rest.start = run.range().end;
            }
            Ok(())
        })
    }

    /// Moves a sealed image that was loaded outside the secure world's RAM to the start of that
    /// RAM, and scrubs the rest of it and the pages that the image has left.
    pub fn move_secure_image(&self, image_start: GuestPhys) -> Result<(), MapError> {
        let secure = self.secure_ram()?;
        secure.scrub();
        let mut piece = [0; PAGE_SIZE / 8];
        let hidden = self.layout.read().hidden.clone();
        for Run { start, size, mapping } in hidden {
            let source =
                self.memory.ledger.ram_at(mapping.target).ok_or(MapError::NotOwned)?.frames();
            let destination = secure.frames().start() + (start - image_start);
            for offset in (0..size).step_by(piece.len()) {
                let page = source.page(mapping.target + offset).ok_or(MapError::NotOwned)?;
                read_page(page, offset % PAGE_SIZE, &mut piece);
                secure.frames().write(destination + offset, &piece);
            }
            source.zero(mapping.target, size);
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
    pub fn unseal(&self) -> Result<(), MapError> {
        let hidden = self.unseal_without_restoring();
        let mut change = self.change();
        for run in hidden {
            change.edit(|layout| {
                // The guest may have moved a BAR into the hole.
                if layout.has_mmio_in(&run.range()) {
                    return Ok(());
                }
                layout.tables.map(run.range(), run.mapping, Dma::Follows)
            })?;
        }
        Ok(())
    }

    /// Empties the secure world's table, and gives the pages that were hidden.
    pub(super) fn unseal_without_restoring(&self) -> Vec<Run> {
        self.change().edit(|layout| {
            if let Some(table) = &mut layout.tables.secure {
                table.unmap_at_least(EVERYTHING);
                layout.tables.stale.tlbs = true;
            }
            layout.tables.is_sealed = false;
            core::mem::take(&mut layout.hidden)
        })
    }
}
