//! Where a 16550-compatible serial port is.

use bulkhead_devices::IoRange;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Location {
    #[error("port {0:#x}")]
    Port(u16),
    /// Registers are `stride` bytes apart, and as wide as that.
    #[error("address {address:#x}")]
    Mmio { address: u64, stride: u8 },
}

impl Location {
    /// COM1 to COM4.
    pub const LEGACY: [Self; 4] =
        [Self::Port(0x3f8), Self::Port(0x2f8), Self::Port(0x3e8), Self::Port(0x2e8)];

    /// Its eight registers.
    pub fn window(self) -> IoRange {
        match self {
            Self::Port(port) => IoRange::ports(port, 8),
            Self::Mmio { address, stride } => IoRange::mmio(address, 8 * u64::from(stride)),
        }
    }

    /// The port behind a PCI function's first two base address registers, if firmware has
    /// assigned them.
    pub fn from_bars(low: u32, high: u32, stride: u8) -> Option<Self> {
        const IO_SPACE: u32 = 1 << 0;
        const IS_64_BIT: u32 = 1 << 2;
        if low & IO_SPACE != 0 {
            let port = u16::try_from(low & !0x3).ok();
            return port.filter(|&port| port != 0).map(Self::Port);
        }
        let high = if low & IS_64_BIT != 0 { high } else { 0 };
        let address = u64::from(high) << 32 | u64::from(low & !0xf);
        (address != 0).then_some(Self::Mmio { address, stride })
    }
}
