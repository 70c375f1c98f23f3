//! What the PCI bus asks of a function.

use super::{ConfigSpace, Identity, Msix};
use crate::{Board, Width};

/// One PCI function. Any vCPU may call it at any time.
///
/// A configuration access lies within one dword, and a BAR access within its BAR.
pub trait PciFunction: Send + Sync {
    /// A short name for listings, such as `"ivshmem"`.
    fn kind(&self) -> &'static str;

    fn config(&self) -> &ConfigSpace;

    /// The bus serves this table and its pending bits, resets it, and sends what was held back.
    fn msix(&self) -> Option<&Msix> {
        None
    }

    fn read_config(&self, _board: &dyn Board, offset: u16, width: Width) -> u32 {
        self.config().read(offset, width)
    }

    fn write_config(&self, _board: &dyn Board, offset: u16, width: Width, value: u32) {
        self.config().write(offset, width, value);
    }

    fn read_bar(&self, _board: &dyn Board, _bar: usize, _offset: u64, _width: Width) -> u64 {
        0
    }

    fn write_bar(&self, _board: &dyn Board, _bar: usize, _offset: u64, _width: Width, _value: u64) {
    }

    /// Called after the bus has reset the configuration space.
    fn reset(&self, _board: &dyn Board) {}

    /// As [`Device::tick`](crate::Device::tick).
    fn tick(&self, _board: &dyn Board) {}
}

/// A function that is nothing but its configuration space.
pub struct Inert {
    pub kind: &'static str,
    pub config: ConfigSpace,
}

impl Inert {
    /// A host bridge with the IDs of the generic one, for which no system has quirks.
    pub fn host_bridge() -> Self {
        let config = ConfigSpace::new(Identity {
            vendor: 0x1b36,
            device: 0x0008,
            class: 0x06_00_00,
            ..Identity::default()
        });
        Self { kind: "host bridge", config }
    }
}

impl PciFunction for Inert {
    fn kind(&self) -> &'static str {
        self.kind
    }

    fn config(&self) -> &ConfigSpace {
        &self.config
    }
}
