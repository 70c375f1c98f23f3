//! What the bus asks of a device, and the terms in which it asks.

use alloc::vec::Vec;
use core::{fmt, ops::Range};

use crate::Board;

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
    /// Any access that lies inside the window.
    Inside,
    /// Any access that starts in the window. This lets the 32-bit register at port 0xCF8 and the
    /// 8-bit one at 0xCF9 belong to different devices.
    Start,
}

/// A range of addresses that a device answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub space: Space,
    pub base: u64,
    pub size: u64,
    pub decode: Decode,
}

impl Window {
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

    /// A window that would wrap around is cut short.
    pub const fn range(self) -> Range<u64> {
        self.base..self.base.saturating_add(self.size)
    }

    pub fn overlaps(self, other: Self) -> bool {
        let (one, two) = (self.range(), other.range());
        self.space == other.space && one.start.max(two.start) < one.end.min(two.end)
    }
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let space = match self.space {
            Space::Port => "ports",
            Space::Mmio => "addresses",
        };
        write!(f, "{space} {:#x}-{:#x}", self.base, self.range().end.saturating_sub(1))
    }
}

/// A port or MMIO device. Any vCPU may call it at any time, so it does its own locking.
pub trait Device: Send + Sync {
    /// A short name for messages, such as `"uart"`.
    fn kind(&self) -> &'static str;

    /// Where the device sits. Asked once, when it joins a bus.
    fn windows(&self) -> Vec<Window>;

    /// Reads at an absolute `address` in one of the windows. Bits beyond `width` are ignored.
    /// A device that is only written reads as all ones.
    fn read(&self, _board: &dyn Board, _address: u64, _width: Width) -> u64 {
        u64::MAX
    }

    /// Writes at an absolute `address` in one of the windows. Bits beyond `width` are zero.
    fn write(&self, board: &dyn Board, address: u64, width: Width, value: u64);

    /// Does what the machine's reset line does to this device.
    fn reset(&self, _board: &dyn Board) {}

    /// Does whatever has become due, and asks again for the next [`Board::wake_at`].
    /// A tick may come early or unasked.
    fn tick(&self, _board: &dyn Board) {}
}
