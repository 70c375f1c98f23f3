//! Ports and MMIO: the width of an access, and ranges of both.

use core::{fmt, ops::Range};

use crate::PAGE_SIZE;
use crate::ranges::{overlap, round_out};

/// The size of one access.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Width {
    Byte = 1,
    Word = 2,
    Dword = 4,
    Qword = 8,
}

impl Width {
    pub const fn from_bytes(bytes: usize) -> Option<Self> {
        match bytes {
            1 => Some(Self::Byte),
            2 => Some(Self::Word),
            4 => Some(Self::Dword),
            8 => Some(Self::Qword),
            _ => None,
        }
    }

    pub const fn bytes(self) -> usize {
        self as usize
    }

    /// All ones in this width, which is also what an unclaimed read gives.
    pub const fn mask(self) -> u64 {
        u64::MAX >> (64 - 8 * self as u32)
    }
}

/// One of the two address spaces of a PC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    Port,
    Mmio,
}

/// Which accesses reach a device in one piece. The bus splits all others into bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decode {
    /// Single bytes only, as on an 8-bit ISA card.
    Bytes,
    /// Any access that lies inside the range.
    Inside,
    /// Any access that starts in the range. This lets the 32-bit register at port 0xCF8 and the
    /// 8-bit one at 0xCF9 belong to different devices.
    Start,
}

/// A range of ports or of physical addresses, and the accesses that its device takes whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IoRange {
    pub space: Space,
    pub base: u64,
    pub size: u64,
    pub decode: Decode,
}

impl IoRange {
    pub const fn new(space: Space, base: u64, size: u64) -> Self {
        Self { space, base, size, decode: Decode::Inside }
    }

    pub const fn ports(base: u16, count: u16) -> Self {
        Self::new(Space::Port, base as u64, count as u64)
    }

    pub const fn byte_ports(base: u16, count: u16) -> Self {
        Self::ports(base, count).decoding(Decode::Bytes)
    }

    pub const fn mmio(base: u64, size: u64) -> Self {
        Self::new(Space::Mmio, base, size)
    }

    pub const fn decoding(self, decode: Decode) -> Self {
        Self { decode, ..self }
    }

    /// A range that would wrap around is cut short.
    pub const fn range(self) -> Range<u64> {
        self.base..self.base.saturating_add(self.size)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.space == other.space && overlap(&self.range(), &other.range())
    }

    /// Whether two ranges overlap or, in memory, touch the same page.
    pub fn shares_a_page_with(self, other: Self) -> bool {
        let unit = if self.space == Space::Mmio { PAGE_SIZE as u64 } else { 1 };
        self.space == other.space
            && overlap(&round_out(self.range(), unit), &round_out(other.range(), unit))
    }
}

impl fmt::Display for IoRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let space = match self.space {
            Space::Port => "ports",
            Space::Mmio => "addresses",
        };
        write!(f, "{space} {:#x}-{:#x}", self.base, self.range().end.saturating_sub(1))
    }
}
