//! Plans the use of a guest's RAM, so that nothing that is loaded overlaps anything else.

use alloc::{borrow::Cow, vec, vec::Vec};
use core::ops::Range;

use bulkhead_types::screen::VideoMode;

use crate::layout::{LEGACY_HOLE, PAGE_SIZE};
use crate::{Error, MemoryMap};

/// The end of what a kernel can address when it starts.
pub const FOUR_GIB: u64 = 1 << 32;
/// Boot information stays clear of the first 64 KiB, where kernels put their real-mode code.
const INFO_WINDOW: Range<u64> = 0x1_0000..FOUR_GIB;

/// Bytes to copy to a guest-physical address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk<'a> {
    pub address: u64,
    pub bytes: Cow<'a, [u8]>,
}

pub struct Placement<'a> {
    pub map: MemoryMap,
    pub video_mode: Option<VideoMode>,
    /// Puts boot information into the highest free pages, and not the lowest.
    pub info_on_top: bool,
    /// Sorted.
    free: Vec<Range<u64>>,
    /// The end of the highest thing placed so far.
    top: u64,
    pub chunks: Vec<Chunk<'a>>,
}

impl<'a> Placement<'a> {
    pub fn new(map: MemoryMap) -> Self {
        let free = map.ram().collect();
        Self { map, video_mode: None, info_on_top: false, free, top: 0, chunks: vec![] }
    }

    /// Puts `bytes` at the start of `size` bytes at a fixed address.
    pub fn claim(
        &mut self,
        start: u64,
        size: u64,
        bytes: impl Into<Cow<'a, [u8]>>,
    ) -> Result<(), Error> {
        let bytes = bytes.into();
        let end = start.saturating_add(size.max(bytes.len() as u64));
        if start == end && bytes.is_empty() {
            return Ok(());
        }
        let holds =
            |range: &Range<u64>| range.contains(&start) && end <= range.end && end < u64::MAX;
        let Some(index) = self.free.iter().position(holds) else {
            return Err(if self.map.ram().any(|ram| holds(&ram)) {
                Error::Overlap { start, end }
            } else {
                Error::NotInRam { start, end, ram: self.ram_size() }
            });
        };
        let rest = [self.free[index].start..start, end..self.free[index].end];
        self.free.splice(index..=index, rest.into_iter().filter(|range| !range.is_empty()));
        self.top = self.top.max(end);
        if !bytes.is_empty() {
            self.chunks.push(Chunk { address: start, bytes });
        }
        Ok(())
    }

    /// The first and the last aligned address of `size` bytes in each free range within `window`.
    pub fn fits(
        &self,
        window: Range<u64>,
        size: u64,
        alignment: u64,
    ) -> impl DoubleEndedIterator<Item = u64> {
        let ends = move |free: &Range<u64>| {
            let first = free.start.max(window.start).checked_next_multiple_of(alignment)?;
            let last = free.end.min(window.end).checked_sub(size.max(1))? / alignment * alignment;
            (first <= last).then_some([first, last])
        };
        self.free.iter().filter_map(ends).flatten()
    }

    /// Puts boot information into pages of its own.
    pub fn put_info(&mut self, what: &'static str, bytes: Vec<u8>) -> Result<u64, Error> {
        self.build_info(what, bytes.len() as u64, |_| bytes)
    }

    /// Likewise, for `size` bytes of information that depend on their own address.
    pub fn build_info(
        &mut self,
        what: &'static str,
        size: u64,
        build: impl FnOnce(u64) -> Vec<u8>,
    ) -> Result<u64, Error> {
        let places = self.fits(INFO_WINDOW, size, PAGE_SIZE);
        let address = if self.info_on_top { places.max() } else { places.min() };
        let address = address.ok_or_else(|| self.no_room(what, size))?;
        self.claim(address, size, build(address))?;
        Ok(address)
    }

    /// Puts a module above all else, as kernels that take everything up to its end expect; or,
    /// failing that, wherever it fits. Its end is below 4 GiB too.
    pub fn put_module(&mut self, bytes: &'a [u8]) -> Result<u64, Error> {
        let size = bytes.len() as u64;
        let from = |start| self.fits(start..FOUR_GIB - 1, size, PAGE_SIZE).next();
        let address = from(self.top.max(LEGACY_HOLE.end)).or_else(|| from(INFO_WINDOW.start));
        let address = address.ok_or_else(|| self.no_room("module", size))?;
        self.claim(address, size, bytes).map(|()| address)
    }

    /// Puts an initrd into the highest free pages below `limit`.
    pub fn put_initrd(&mut self, bytes: &'a [u8], limit: u64) -> Result<u64, Error> {
        let size = bytes.len() as u64;
        let address = self.fits(LEGACY_HOLE.end..limit, size, PAGE_SIZE).next_back();
        let address = address.ok_or_else(|| self.no_room("initrd", size))?;
        self.claim(address, size, bytes).map(|()| address)
    }

    fn no_room(&self, what: &'static str, size: u64) -> Error {
        Error::NoRoom { what, size, ram: self.ram_size() }
    }

    /// As the user counts it: with the part that the legacy hole has taken.
    fn ram_size(&self) -> u64 {
        let ram: u64 = self.map.ram().map(|range| range.end - range.start).sum();
        ram.saturating_add(LEGACY_HOLE.end - LEGACY_HOLE.start)
    }
}
