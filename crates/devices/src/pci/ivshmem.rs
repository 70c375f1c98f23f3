//! Shared memory with doorbells, as in QEMU's "Device Specification for Inter-VM shared memory
//! device", revision 1.
//!
//! The memory itself is not here: whoever owns the VM's address space maps it where BAR 2 decodes.

use alloc::sync::Arc;

use super::{Bar, BarKind, ConfigSpace, Identity, Msix, PciFunction};
use crate::{Board, Width};

const REGISTERS_BAR: usize = 0;
const MSIX_BAR: usize = 1;

const POSITION: u64 = 0x08;
/// The peer's ID in the high half, and its vector in the low half.
const DOORBELL: u64 = 0x0c;

/// The way to the other peers of a region.
pub trait Doorbells: Send + Sync {
    /// Never waits. A peer that does not exist, or is not running, misses the ring.
    fn ring(&self, peer: u16, vector: u16);
}

pub struct Ivshmem {
    pub config: ConfigSpace,
    msix: Msix,
    id: u16,
    doorbells: Arc<dyn Doorbells>,
}

impl Ivshmem {
    pub const MEMORY_BAR: usize = 2;
    pub const VECTORS: u16 = 8;

    /// Peer `id` of a region whose `size` is a power of two.
    pub fn new(id: u16, size: u64, doorbells: Arc<dyn Doorbells>) -> Self {
        let mut config = ConfigSpace::new(Identity {
            vendor: 0x1af4,
            device: 0x1110,
            class: 0x05_00_00,
            revision: 1,
            subsystem_vendor: 0x1af4,
            subsystem: 0x1100,
        });
        config.add_bar(REGISTERS_BAR, Bar::new(BarKind::Memory32, 0x100));
        let memory = Bar { prefetchable: true, ..Bar::new(BarKind::Memory64, size) };
        config.add_bar(Self::MEMORY_BAR, memory);
        Self { msix: Msix::add(&mut config, Self::VECTORS, MSIX_BAR), config, id, doorbells }
    }

    /// A peer has rung the doorbell. `board` is that of this function's own VM.
    pub fn interrupt(&self, board: &dyn Board, vector: u16) {
        self.msix.signal(&self.config, board, vector);
    }
}

impl PciFunction for Ivshmem {
    fn kind(&self) -> &'static str {
        "ivshmem"
    }

    fn config(&self) -> &ConfigSpace {
        &self.config
    }

    fn msix(&self) -> Option<&Msix> {
        Some(&self.msix)
    }

    fn read_bar(&self, _board: &dyn Board, bar: usize, offset: u64, _width: Width) -> u64 {
        match (bar, offset) {
            (REGISTERS_BAR, POSITION) => self.id.into(),
            _ => 0,
        }
    }

    fn write_bar(&self, _board: &dyn Board, bar: usize, offset: u64, width: Width, value: u64) {
        if (bar, offset, width) == (REGISTERS_BAR, DOORBELL, Width::Dword) {
            self.doorbells.ring((value >> 16) as u16, value as u16);
        }
    }
}
