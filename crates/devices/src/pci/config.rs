//! The 256 bytes of a function's configuration space.
//!
//! It is described through `&mut` and then shared. The description says what each bit is after a
//! reset and whether the guest may change it, so sizing and moving a BAR are plain writes.

use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};

use super::registers::{self, BAR_COUNT, HEADER_SIZE, LEGACY_SIZE};
use super::{Bar, BarKind, Command};
use crate::Width;

const DWORDS: usize = LEGACY_SIZE as usize / 4;

/// What drivers match on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    pub vendor: u16,
    pub device: u16,
    /// Class, subclass and programming interface, as in `0x01_08_02`.
    pub class: u32,
    pub revision: u8,
    pub subsystem_vendor: u16,
    pub subsystem: u16,
}

pub struct ConfigSpace {
    current: [AtomicU32; DWORDS],
    at_reset: [u32; DWORDS],
    writable: [u32; DWORDS],
    bars: [Option<Bar>; BAR_COUNT],
    /// Where the pointer to the next capability goes, and where that capability goes.
    capabilities_end: (u16, u16),
}

impl ConfigSpace {
    /// A function with no BARs, capabilities or interrupt pin.
    pub fn new(identity: Identity) -> Self {
        let mut config = Self {
            current: [const { AtomicU32::new(0) }; DWORDS],
            at_reset: [0; DWORDS],
            writable: [0; DWORDS],
            bars: [None; BAR_COUNT],
            capabilities_end: (registers::CAPABILITIES, HEADER_SIZE),
        };
        let pair = |low: u16, high: u16| u32::from(high) << 16 | u32::from(low);
        let class = identity.class << 8 | u32::from(identity.revision);
        let subsystem = pair(identity.subsystem_vendor, identity.subsystem);
        let id = pair(identity.vendor, identity.device);
        config.define(registers::VENDOR, Width::Dword, id, 0);
        config.define(registers::COMMAND, Width::Word, 0, Command::all().bits());
        config.define(registers::REVISION, Width::Dword, class, 0);
        config.define(registers::SUBSYSTEM, Width::Dword, subsystem, 0);
        config.define(registers::INTERRUPT_LINE, Width::Byte, 0, u32::MAX);
        config
    }

    /// Sets a register's value after reset, and which of its bits the guest may write.
    pub fn define(&mut self, offset: u16, width: Width, value: u32, writable: u32) {
        if let Some((index, shift, mask)) = locate(offset, width) {
            self.at_reset[index] = self.at_reset[index] & !mask | value << shift & mask;
            self.writable[index] = self.writable[index] & !mask | writable << shift & mask;
            *self.current[index].get_mut() = self.at_reset[index];
        }
    }

    /// # Panics
    /// If there is no BAR `index`.
    pub fn add_bar(&mut self, index: usize, bar: Bar) {
        self.bars[index] = Some(bar);
        self.define_bar(index, bar, 0);
    }

    /// Makes a BAR decode at `address` from reset on, as if firmware had set it up.
    pub fn place_bar(&mut self, index: usize, address: u64) {
        if let Some(bar) = self.bar(index) {
            self.define_bar(index, bar, address & bar.address_mask());
            let command = (self.command() | bar.enable()).bits();
            self.define(registers::COMMAND, Width::Word, command, Command::all().bits());
        }
    }

    fn define_bar(&mut self, index: usize, bar: Bar, address: u64) {
        let (offset, mask) = (registers::bar(index), bar.address_mask());
        let low = address as u32 | bar.flags();
        self.define(offset, Width::Dword, low, mask as u32);
        if bar.kind == BarKind::Memory64 {
            let (address, mask) = ((address >> 32) as u32, (mask >> 32) as u32);
            self.define(offset + 4, Width::Dword, address, mask);
        }
    }

    /// Appends a read-only capability, and gives its offset. `body` follows the ID and the pointer.
    ///
    /// # Panics
    /// If the capabilities outgrow configuration space.
    pub fn add_capability(&mut self, id: u8, body: &[u8]) -> u16 {
        let (pointer, offset) = self.capabilities_end;
        let end = (offset + 2 + body.len() as u16).next_multiple_of(4);
        assert!(end <= LEGACY_SIZE, "capability {id:#x} does not fit");
        self.capabilities_end = (offset + 1, end);
        self.define(registers::STATUS, Width::Word, registers::HAS_CAPABILITIES, 0);
        self.define(pointer, Width::Byte, offset.into(), 0);
        for (at, &byte) in (offset..).zip([id, 0].iter().chain(body)) {
            self.define(at, Width::Byte, byte.into(), 0);
        }
        offset
    }

    /// Registers that do not exist read as zero.
    pub fn read(&self, offset: u16, width: Width) -> u32 {
        locate(offset, width)
            .map_or(0, |(index, shift, mask)| (self.current[index].load(SeqCst) & mask) >> shift)
    }

    /// Changes the bits that the guest may change.
    pub fn write(&self, offset: u16, width: Width, value: u32) {
        if let Some((index, shift, mask)) = locate(offset, width) {
            let mask = mask & self.writable[index];
            self.current[index].update(SeqCst, SeqCst, |old| old & !mask | value << shift & mask);
        }
    }

    pub fn reset(&self) {
        for (current, &value) in self.current.iter().zip(&self.at_reset) {
            current.store(value, SeqCst);
        }
    }

    pub fn command(&self) -> Command {
        Command::from_bits_truncate(self.read(registers::COMMAND, Width::Word))
    }

    pub fn bar(&self, index: usize) -> Option<Bar> {
        *self.bars.get(index)?
    }

    pub fn bars(&self) -> impl Iterator<Item = (usize, Bar)> + use<> {
        let bars = self.bars.into_iter().enumerate();
        bars.filter_map(|(index, bar)| Some((index, bar?)))
    }

    /// The addresses that a BAR answers at this moment. A BAR at zero counts as unassigned.
    pub fn decoded(&self, index: usize) -> Option<Range<u64>> {
        let bar = self.bar(index)?;
        let half = |index| u64::from(self.read(registers::bar(index), Width::Dword));
        let start = (half(index + 1) << 32 | half(index)) & bar.address_mask();
        let end = start.checked_add(bar.size)?;
        (start != 0 && self.command().contains(bar.enable())).then_some(start..end)
    }
}

/// The dword that holds a register, and the register's shift and mask in it.
fn locate(offset: u16, width: Width) -> Option<(usize, u32, u32)> {
    let shift = 8 * u32::from(offset % 4);
    let mask = (width.mask() as u32) << shift;
    (offset < LEGACY_SIZE).then_some((usize::from(offset / 4), shift, mask))
}
