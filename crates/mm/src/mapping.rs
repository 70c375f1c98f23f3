//! What a page table says of an address.

use core::ops::Range;

use bulkhead_abi::Errno;
use bulkhead_hal::{OutOfFrames, Permissions};
use bulkhead_types::{GuestPhys, HostPhys, PAGE_SIZE};

/// The first address that a page table cannot map.
pub const ADDRESS_LIMIT: GuestPhys = GuestPhys::new(1 << 48);
pub(crate) const EVERYTHING: Range<GuestPhys> = GuestPhys::new(0)..ADDRESS_LIMIT;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MapError {
    #[error("{size:#x} bytes at {:#x} are not whole pages of the guest's address space", start.as_u64())]
    BadRange { start: GuestPhys, size: usize },
    #[error("something else is mapped in the {size:#x} bytes at {:#x}", start.as_u64())]
    Occupied { start: GuestPhys, size: usize },
    #[error("the VM has no right to that memory")]
    NotOwned,
    #[error(transparent)]
    OutOfFrames(#[from] OutOfFrames),
}

impl MapError {
    pub(crate) fn occupied(range: &Range<GuestPhys>) -> Self {
        Self::Occupied { start: range.start, size: range.end - range.start }
    }
}

impl From<MapError> for Errno {
    fn from(error: MapError) -> Self {
        match error {
            MapError::BadRange { .. } | MapError::Occupied { .. } | MapError::NotOwned => {
                Self::Invalid
            }
            MapError::OutOfFrames(_) => Self::NoMemory,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    WriteBack,
    /// Device memory. The guest's own PAT may still make it write-combining.
    Uncached,
}

/// Where a guest-physical address leads, and on what terms. It only describes: nothing outside
/// this crate can have one installed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub target: HostPhys,
    /// Always includes `READ`.
    pub permissions: Permissions,
    pub caching: Caching,
}

impl Mapping {
    pub(crate) fn ram(target: HostPhys) -> Self {
        Self { target, permissions: Permissions::all(), caching: Caching::WriteBack }
    }

    pub(crate) fn offset_by(self, offset: usize) -> Self {
        Self { target: self.target + offset, ..self }
    }
}

/// One hardware page, or a part of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub start: GuestPhys,
    pub size: usize,
    pub mapping: Mapping,
}

impl Run {
    pub fn range(&self) -> Range<GuestPhys> {
        self.start..self.start + self.size
    }
}

/// What a table has at the start of a range: a page, or a hole. It ends with the range at the latest.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub size: usize,
    pub mapping: Option<Mapping>,
}

/// Checks that a range is not empty, and consists of whole pages that a table can map.
pub fn whole_pages(start: GuestPhys, size: usize) -> Result<Range<GuestPhys>, MapError> {
    let fits = start < ADDRESS_LIMIT && size <= ADDRESS_LIMIT - start;
    if !fits || size == 0 || !(start.as_usize() | size).is_multiple_of(PAGE_SIZE) {
        return Err(MapError::BadRange { start, size });
    }
    Ok(start..start + size)
}
