//! The layout of configuration space (PCI Local Bus Specification 3.0, chapter 6).

use bitflags::bitflags;

pub const VENDOR: u16 = 0x00;
pub const COMMAND: u16 = 0x04;
pub const STATUS: u16 = 0x06;
/// The revision, then three bytes of class code.
pub const REVISION: u16 = 0x08;
pub const HEADER_TYPE: u16 = 0x0e;
pub const SUBSYSTEM: u16 = 0x2c;
pub const CAPABILITIES: u16 = 0x34;
pub const INTERRUPT_LINE: u16 = 0x3c;
pub const INTERRUPT_PIN: u16 = 0x3d;

pub const HEADER_SIZE: u16 = 0x40;
/// What the ports reach. Extended capabilities start here.
pub const LEGACY_SIZE: u16 = 0x100;
pub const EXTENDED_SIZE: u16 = 0x1000;

pub const BAR_COUNT: usize = 6;

pub const fn bar(index: usize) -> u16 {
    0x10 + 4 * index as u16
}

/// In the header type.
pub const MULTI_FUNCTION: u32 = 1 << 7;
/// In the status.
pub const HAS_CAPABILITIES: u32 = 1 << 4;

pub const ADDRESS_PORT: u16 = 0xcf8;
pub const DATA_PORT: u16 = 0xcfc;
/// In the address port.
pub const ADDRESS_ENABLE: u32 = 1 << 31;
/// How far a function's address is shifted in an ECAM offset.
pub const ECAM_SHIFT: u32 = 12;

/// Capability IDs.
pub mod capability {
    pub const POWER_MANAGEMENT: u8 = 0x01;
    pub const MSI: u8 = 0x05;
    pub const VENDOR_SPECIFIC: u8 = 0x09;
    pub const EXPRESS: u8 = 0x10;
    pub const MSIX: u8 = 0x11;
    pub const ADVANCED_FEATURES: u8 = 0x13;
}

/// Extended capability IDs (PCI Express Base Specification 5.0, chapter 7).
pub mod extended {
    pub const ACS: u16 = 0x0d;
    pub const ATS: u16 = 0x0f;
    pub const SR_IOV: u16 = 0x10;
    pub const MULTICAST: u16 = 0x12;
    pub const PRI: u16 = 0x13;
    pub const RESIZABLE_BAR: u16 = 0x15;
    pub const PASID: u16 = 0x1b;
    pub const PTM: u16 = 0x1f;
}

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Command: u32 {
        const PORTS = 1 << 0;
        const MEMORY = 1 << 1;
        const BUS_MASTER = 1 << 2;
        const INTX_DISABLE = 1 << 10;
    }
}

/// The header of a PCI-to-PCI bridge.
pub mod bridge {
    pub const HEADER_TYPE: u32 = 1;
    pub const SECONDARY_BUS: u16 = 0x19;
    pub const SUBORDINATE_BUS: u16 = 0x1a;
    pub const PORT_WINDOW: u16 = 0x1c;
    pub const MEMORY_WINDOW: u16 = 0x20;
    pub const PREFETCHABLE_WINDOW: u16 = 0x24;
    pub const PREFETCHABLE_BASE_UPPER: u16 = 0x28;
    pub const PREFETCHABLE_LIMIT_UPPER: u16 = 0x2c;
    pub const CONTROL: u16 = 0x3e;
    pub const SECONDARY_RESET: u32 = 1 << 6;
}

/// Whether a function of this class, subclass and programming interface controls the whole machine,
/// so that no VM may have it. `beside_isa_bridge` says that its device has an ISA bridge too.
pub fn is_chipset(class: u32, beside_isa_bridge: bool) -> bool {
    const OTHER_MEMORY: u32 = 0x0580;
    const OTHER_BRIDGE: u32 = 0x0680;
    const IOMMU: u32 = 0x0806;
    const OTHER_SERIAL_BUS: u32 = 0x0c80;
    const BRIDGE: u32 = 0x06;
    match class >> 8 {
        // Intel's power controller, sideband bridge and flash have these vague classes. So do
        // fieldbus cards.
        OTHER_MEMORY | OTHER_BRIDGE | OTHER_SERIAL_BUS => beside_isa_bridge,
        IOMMU => true,
        _ => class >> 16 == BRIDGE,
    }
}

pub fn is_isa_bridge(class: u32) -> bool {
    class >> 8 == 0x0601
}
