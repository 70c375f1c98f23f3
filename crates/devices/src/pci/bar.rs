//! Base address registers, and the firmware's job of giving them addresses.

use core::ops::Range;

use super::{Command, ConfigSpace};
use crate::Space;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BarKind {
    Ports,
    Memory32,
    /// Takes the next register too.
    Memory64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bar {
    pub kind: BarKind,
    /// A power of two: at least 4 for ports, and 16 for memory.
    pub size: u64,
    pub prefetchable: bool,
}

impl Bar {
    const PORTS: u32 = 1 << 0;
    const WIDE: u32 = 1 << 2;
    const PREFETCHABLE: u32 = 1 << 3;

    pub const fn new(kind: BarKind, size: u64) -> Self {
        Self { kind, size, prefetchable: false }
    }

    /// The BAR whose register and the next read as `probe` after all ones were written to them.
    pub fn from_probe(probe: u64) -> Option<Self> {
        let flags = probe as u32;
        let (kind, address_bits) = if flags & Self::PORTS != 0 {
            (BarKind::Ports, probe & 0xfffc)
        } else if flags & Self::WIDE != 0 {
            (BarKind::Memory64, probe & !0xf)
        } else {
            (BarKind::Memory32, probe & 0xffff_fff0)
        };
        Some(Self {
            kind,
            size: 1u64.checked_shl(address_bits.trailing_zeros())?,
            prefetchable: kind != BarKind::Ports && flags & Self::PREFETCHABLE != 0,
        })
    }

    pub fn space(self) -> Space {
        match self.kind {
            BarKind::Ports => Space::Port,
            _ => Space::Mmio,
        }
    }

    /// The bit of the command register that makes the BAR decode.
    pub fn enable(self) -> Command {
        match self.kind {
            BarKind::Ports => Command::PORTS,
            _ => Command::MEMORY,
        }
    }

    /// The bits of this register and the next that hold the address.
    pub fn address_mask(self) -> u64 {
        let width = match self.kind {
            BarKind::Memory64 => u64::MAX,
            _ => u32::MAX.into(),
        };
        self.size.wrapping_neg() & width
    }

    /// The read-only low bits.
    pub(super) fn flags(self) -> u32 {
        let prefetchable = u32::from(self.prefetchable) * Self::PREFETCHABLE;
        match self.kind {
            BarKind::Ports => Self::PORTS,
            BarKind::Memory32 => prefetchable,
            BarKind::Memory64 => Self::WIDE | prefetchable,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the PCI windows have no room for BAR {index}, of {size:#x} bytes")]
pub struct NoRoom {
    pub index: usize,
    pub size: u64,
}

/// What is still free of a host bridge's windows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BarAllocator {
    pub ports: Range<u64>,
    /// Below 4 GiB.
    pub low: Range<u64>,
    /// For 64-bit BARs that are too large for the low window.
    pub high: Range<u64>,
}

impl BarAllocator {
    /// Memory BARs get whole pages, so that each can be mapped by itself.
    const PAGE: u64 = 4096;
    /// Anything smaller stays where a 32-bit guest can reach it, while there is room.
    const LARGE: u64 = 1 << 29;

    /// Gives every BAR an address, and makes it decode from reset on.
    pub fn assign(&mut self, config: &mut ConfigSpace) -> Result<(), NoRoom> {
        for (index, bar) in config.bars() {
            let size = bar.size.max(Self::PAGE);
            let address = match bar.kind {
                BarKind::Ports => take(&mut self.ports, bar.size),
                BarKind::Memory32 => take(&mut self.low, size),
                BarKind::Memory64 if size >= Self::LARGE => {
                    take(&mut self.high, size).or_else(|| take(&mut self.low, size))
                }
                BarKind::Memory64 => {
                    take(&mut self.low, size).or_else(|| take(&mut self.high, size))
                }
            };
            config.place_bar(index, address.ok_or(NoRoom { index, size })?);
        }
        Ok(())
    }
}

fn take(free: &mut Range<u64>, size: u64) -> Option<u64> {
    let start = free.start.checked_next_multiple_of(size)?;
    free.start = start.checked_add(size).filter(|&end| end <= free.end)?;
    Some(start)
}
