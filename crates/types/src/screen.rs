//! The screen as firmware or a boot loader has set it up.

use crate::{IoRange, Space};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VideoMode {
    VgaText { columns: u8, rows: u8 },
    Framebuffer(Framebuffer),
}

impl VideoMode {
    /// What a BIOS leaves.
    pub const BIOS: Self = Self::VgaText { columns: 80, rows: 25 };
    /// Where a VGA decodes, whatever its BARs say.
    pub const VGA_MEMORY: IoRange = IoRange::new(Space::Mmio, 0xa_0000, 0x2_0000);
    pub const VGA_PORTS: IoRange = IoRange::ports(0x3c0, 0x20);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Framebuffer {
    pub address: u64,
    /// Bytes from one row to the next.
    pub pitch: u16,
    pub width: u16,
    pub height: u16,
    pub bits_per_pixel: u8,
    /// Red, green and blue.
    pub colors: [ColorField; 3],
}

impl Framebuffer {
    pub fn memory(&self) -> IoRange {
        IoRange::mmio(self.address, u64::from(self.pitch) * u64::from(self.height))
    }
}

/// The bits of a pixel that hold one colour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ColorField {
    pub position: u8,
    pub size: u8,
}
