//! The MSI capability, with one vector and no mask bit.

use core::ops::Range;

use super::{Command, ConfigSpace};
use crate::{Msi, Width};

/// Where the capability's registers are. Their values are in the configuration space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MsiCapability {
    offset: u16,
    control: u32,
}

impl MsiCapability {
    pub const ENABLE: u32 = 1 << 0;
    const WIDE: u32 = 1 << 7;
    const MASKABLE: u32 = 1 << 8;

    /// The layout of the capability at `offset`, whose control register reads as `control`.
    pub const fn new(offset: u16, control: u32) -> Self {
        Self { offset, control }
    }

    /// Makes the registers writable in `config`, with the capability turned off.
    pub fn define(self, config: &mut ConfigSpace) {
        let control = self.control & Self::WIDE;
        config.define(self.control(), Width::Word, control, Self::ENABLE);
        config.define(self.address(), Width::Dword, 0, !0b11);
        if let Some(upper) = self.upper_address() {
            config.define(upper, Width::Dword, 0, u32::MAX);
        }
        config.define(self.data(), Width::Dword, 0, u16::MAX.into());
    }

    pub const fn control(self) -> u16 {
        self.offset + 2
    }

    pub const fn address(self) -> u16 {
        self.offset + 4
    }

    pub fn upper_address(self) -> Option<u16> {
        (self.control & Self::WIDE != 0).then_some(self.offset + 8)
    }

    pub fn data(self) -> u16 {
        self.upper_address().unwrap_or(self.address()) + 4
    }

    /// The mask bits of the layout, which [`define`](Self::define) does not offer.
    pub fn mask(self) -> Option<u16> {
        (self.control & Self::MASKABLE != 0).then_some(self.data() + 4)
    }

    /// Every byte of the layout. The pending bits follow the mask bits.
    pub fn extent(self) -> Range<u16> {
        self.offset..self.mask().map_or(self.data() + 4, |mask| mask + 8)
    }

    /// The message, while the function may send it.
    pub fn message(self, config: &ConfigSpace) -> Option<Msi> {
        let dword = |offset| u64::from(config.read(offset, Width::Dword));
        let enabled = config.read(self.control(), Width::Word) & Self::ENABLE != 0;
        (enabled && config.command().contains(Command::BUS_MASTER)).then(|| Msi {
            address: self.upper_address().map_or(0, dword) << 32 | dword(self.address()),
            data: config.read(self.data(), Width::Word),
        })
    }
}
