//! Functions that depart from the specification, by vendor and device ID.
//!
//! Which ones do is from their makers' errata, as Linux 6.12 lists them in `drivers/pci/quirks.c`.

const INTEL: u16 = 0x8086;
const AMD: u16 = 0x1022;
const ASMEDIA: u16 = 0x1b21;
const ATHEROS: u16 = 0x168c;
const BROADCOM: u16 = 0x14e4;
const HIGHPOINT: u16 = 0x1103;
const ITE: u16 = 0x1283;
const JMICRON: u16 = 0x197b;
const LITE_ON: u16 = 0x1c28;
const MARVELL: u16 = 0x1b4b;
const MEDIATEK: u16 = 0x14c3;
const NVIDIA: u16 = 0x10de;
const PERICOM: u16 = 0x12d8;
const QUALCOMM: u16 = 0x17cb;
const QUALCOMM_ATHEROS: u16 = 0x1969;
const RICOH: u16 = 0x1180;
const TUNDRA: u16 = 0x10e3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Model(pub u16, pub u16);

impl Model {
    /// The function of its device whose requester ID it puts on its DMA.
    pub fn dma_function(self) -> Option<u8> {
        match self {
            Self(RICOH, 0xe476 | 0xe832) => Some(0),
            Self(
                MARVELL,
                0x9120 | 0x9123 | 0x9125 | 0x9128 | 0x9130 | 0x9170 | 0x9172 | 0x917a,
            )
            | Self(MARVELL, 0x9182 | 0x9183 | 0x91a0 | 0x9215 | 0x9220 | 0x9230 | 0x9235)
            | Self(HIGHPOINT, 0x0642 | 0x0645)
            | Self(JMICRON, 0x2392)
            | Self(LITE_ON, 0x0122) => Some(1),
            _ => None,
        }
    }

    /// Below a PCI Express port it is a bridge from PCI Express to PCI, but has no capability to
    /// say so.
    pub fn is_silent_express_bridge(self) -> bool {
        matches!(
            self,
            Self(ASMEDIA, 0x1080)
                | Self(ITE, 0x8892 | 0x8893)
                | Self(INTEL, 0x244e)
                | Self(TUNDRA, 0x8113)
        )
    }

    pub fn hangs_in_flr(self) -> bool {
        matches!(
            self,
            Self(AMD, 0x1487 | 0x148c | 0x149c | 0x7901)
                | Self(INTEL, 0x1502 | 0x1503)
                | Self(MEDIATEK, 0x0616 | 0x7925)
        )
    }

    pub fn is_lost_in_bus_reset(self) -> bool {
        matches!(
            self,
            Self(ATHEROS, 0x0030 | 0x0032..=0x0034 | 0x003c | 0x003e)
                | Self(QUALCOMM, 0x0308 | 0x1103 | 0x1107)
                | Self(NVIDIA, 0x2340..=0x237f)
        )
    }

    /// INTx Disable stops its MSIs too.
    pub fn needs_intx_enabled_for_msi(self) -> bool {
        matches!(
            self,
            Self(BROADCOM, 0x1668..=0x166b | 0x1678 | 0x1679)
                | Self(QUALCOMM_ATHEROS, 0x1062 | 0x1063 | 0x1073 | 0x1083 | 0x2060 | 0x2062)
                | Self(QUALCOMM_ATHEROS, 0x1090 | 0x1091 | 0x10a0 | 0x10a1 | 0xe091)
        )
    }

    /// The root ports of the 100 and 200 series chipsets, whose ACS registers are dwords.
    pub fn has_wide_acs_registers(self) -> bool {
        matches!(
            self,
            Self(INTEL, 0x9d10..=0x9d1b | 0xa110..=0xa11f | 0xa167..=0xa16a)
                | Self(INTEL, 0xa290..=0xa29f | 0xa2e7..=0xa2ee)
        )
    }

    /// A port of a switch that holds redirected requests back, unless it stores and forwards.
    pub fn stalls_redirected_requests(self) -> bool {
        matches!(self, Self(PERICOM, 0x2303 | 0x2304 | 0x2404 | 0x2608 | 0xb404))
    }
}
