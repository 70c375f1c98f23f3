//! Where a 16550-compatible serial port is, and how fast its clock runs.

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

/// The clock of a PC's COM ports, and of most cards.
pub const PC_CLOCK_HZ: u32 = 1_843_200;
/// The clock ticks this often for each bit, with a divisor of 1.
pub const TICKS_PER_BIT: u32 = 16;

/// The divisor that makes `baud` of a clock, if the error is one that a receiver tolerates.
pub fn divisor(clock_hz: u32, baud: u32) -> Option<u16> {
    const TOLERATED_PERCENT: u64 = 3;
    let (clock, per_step) = (u64::from(clock_hz), u64::from(baud) * u64::from(TICKS_PER_BIT));
    let divisor = (clock + per_step / 2).checked_div(per_step)?;
    let is_near = (divisor * per_step).abs_diff(clock) * 100 <= clock * TOLERATED_PERCENT;
    u16::try_from(divisor).ok().filter(|&divisor| divisor != 0 && is_near)
}

/// How a port's speed is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Speed {
    FromClock(u32),
    /// Its clock is unknown, so this divisor of firmware's stays.
    Kept(u16),
}

impl Speed {
    /// `known_clock` is from the scenario, the SPCR or the kind of device. `firmwares_divisor` is
    /// there if firmware has set the port up.
    pub fn of(
        location: Location,
        known_clock: Option<u32>,
        firmwares_divisor: Option<u16>,
    ) -> Self {
        /// The UARTs of AMD's SoCs.
        const AMD_PORTS: [u64; 4] = [0xfedc_9000, 0xfedc_a000, 0xfedc_e000, 0xfedc_f000];
        const AMD_CLOCK_HZ: u32 = 48_000_000;
        match (known_clock, location, firmwares_divisor) {
            (Some(hz), ..) => Self::FromClock(hz),
            (_, Location::Mmio { .. }, Some(divisor)) => Self::Kept(divisor),
            (_, Location::Mmio { address, .. }, _) if AMD_PORTS.contains(&address) => {
                Self::FromClock(AMD_CLOCK_HZ)
            }
            _ => Self::FromClock(PC_CLOCK_HZ),
        }
    }
}

/// What a PCI function is, as a serial port. `console = "auto"` tries them in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PciPort {
    /// A UART of Intel's Low Power Subsystem, behind a divider of this clock.
    Lpss {
        base_hz: u32,
    },
    /// A UART of Elkhart Lake's Programmable Services Engine.
    Pse,
    Card,
    /// Intel AMT's serial-over-LAN, to which no cable leads.
    SerialOverLan,
}

impl PciPort {
    pub const PSE_CLOCK_HZ: u32 = 200_000_000;

    /// `class` is the base class and the subclass. The device IDs are those of Linux 6.12.
    pub fn of(function: u16, vendor: u16, device: u16, class: u16) -> Option<Self> {
        const INTEL: u16 = 0x8086;
        const SERIAL_CLASS: u16 = 0x0700;
        /// 00:16.3.
        const MANAGEMENT_ENGINE: u16 = 0x16 << 3 | 3;
        const LPSS_AT_120_MHZ: [u16; 31] = [
            0x02a8, 0x02a9, 0x02c7, 0x06a8, 0x06a9, 0x06c7, 0x34a8, 0x34a9, 0x34c7, 0x38a8, 0x4da8,
            0x4da9, 0x4dc7, 0x9d27, 0x9d28, 0x9d66, 0x9da8, 0x9da9, 0x9dc7, 0xa127, 0xa128, 0xa166,
            0xa2a7, 0xa2a8, 0xa2e6, 0xa328, 0xa329, 0xa347, 0xa3a7, 0xa3a8, 0xa3e6,
        ];
        const LPSS_AT_100_MHZ: &[u16] = &[
            0x0abc, 0x0abe, 0x0ac0, 0x0aee, 0x1abc, 0x1abe, 0x1ac0, 0x1aee, 0x1bad, 0x1bae, 0x31bc,
            0x31be, 0x31c0, 0x31ee, 0x43a7, 0x43a8, 0x43a9, 0x43da, 0x4b28, 0x4b29, 0x4b4d, 0x4d25,
            0x4d26, 0x4d52, 0x51a8, 0x51a9, 0x51c7, 0x54a8, 0x54a9, 0x54c7, 0x5abc, 0x5abe, 0x5ac0,
            0x5aee, 0x6e28, 0x6e29, 0x6e5c, 0x7725, 0x7726, 0x7752, 0x7a28, 0x7a29, 0x7a5c, 0x7a7e,
            0x7aa8, 0x7aa9, 0x7adc, 0x7afe, 0x7e25, 0x7e26, 0x7e52, 0x7f28, 0x7f29, 0x7f5c, 0x7f5d,
            0x98a8, 0x98a9, 0x98c7, 0xa0a8, 0xa0a9, 0xa0c7, 0xa0da, 0xa0db, 0xa0dc, 0xa0dd, 0xa825,
            0xa826, 0xa852, 0xe325, 0xe326, 0xe352, 0xe425, 0xe426, 0xe452,
        ];
        match (vendor, device, class) {
            (INTEL, ..) if LPSS_AT_120_MHZ.contains(&device) => {
                Some(Self::Lpss { base_hz: 120_000_000 })
            }
            (INTEL, ..) if LPSS_AT_100_MHZ.contains(&device) => {
                Some(Self::Lpss { base_hz: 100_000_000 })
            }
            (INTEL, 0x4b96..=0x4b9b, _) => Some(Self::Pse),
            (INTEL, _, SERIAL_CLASS) if function == MANAGEMENT_ENGINE => Some(Self::SerialOverLan),
            (_, _, SERIAL_CLASS) => Some(Self::Card),
            _ => None,
        }
    }

    /// Whether it is part of the SoC. Its registers are then 4 bytes apart, and it may lead to a chip
    /// on the board as well as to a connector.
    pub fn is_in_soc(self) -> bool {
        matches!(self, Self::Lpss { .. } | Self::Pse)
    }
}

/// The registers that follow the 16550's in an LPSS UART.
pub mod lpss {
    /// Multiplies the base clock by bits 15:1, and divides it by bits 30:16.
    pub const CLOCKS: u64 = 0x200;
    pub const RESETS: u64 = 0x204;
    const CLOCK_ENABLE: u32 = 1 << 0;
    const CLOCK_UPDATE: u32 = 1 << 31;
    const OUT_OF_RESET: u32 = 0b11;

    /// What starts a port that firmware has left alone, at its base clock.
    pub const START: [(u64, u32); 3] = [
        (RESETS, OUT_OF_RESET),
        (CLOCKS, 1 << 16 | 1 << 1 | CLOCK_ENABLE),
        (CLOCKS, 1 << 16 | 1 << 1 | CLOCK_ENABLE | CLOCK_UPDATE),
    ];

    /// The 16550's clock by those two registers, or `None` if it does not run.
    pub fn clock_hz(base_hz: u32, clocks: u32, resets: u32) -> Option<u32> {
        if clocks == u32::MAX || clocks & CLOCK_ENABLE == 0 || resets & OUT_OF_RESET != OUT_OF_RESET
        {
            return None;
        }
        let (m, n) = (u64::from(clocks >> 1 & 0x7fff), u64::from(clocks >> 16 & 0x7fff));
        let hz = (u64::from(base_hz) * m).checked_div(n)?;
        u32::try_from(hz).ok().filter(|&hz| hz != 0)
    }
}
