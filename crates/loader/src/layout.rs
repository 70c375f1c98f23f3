//! Where things are in a guest's physical address space.

use core::ops::Range;

pub const PAGE_SIZE: u64 = 0x1000;

/// Video memory and ROMs on a PC. No guest is told that this is RAM.
pub const LEGACY_HOLE: Range<u64> = 0xa_0000..0x10_0000;
/// Holds the ACPI tables. Every VM needs memory of its own here, whatever its map says.
pub const FIRMWARE: Range<u64> = 0xe_0000..0x10_0000;

/// In the standard layout, RAM that does not fit below this address goes on at [`HIGH_RAM_START`].
pub const LOW_RAM_END: u64 = 0x8000_0000;
pub const HIGH_RAM_START: u64 = 1 << 32;

pub const PCI_MEMORY: Range<u64> = LOW_RAM_END..0xd000_0000;
/// For 64-bit BARs that are too large for the window below 4 GiB.
pub const PCI_HIGH_MEMORY: Range<u64> = 1 << 38..1 << 39;
pub const PCI_PORTS: Range<u32> = 0xc000..0x1_0000;
pub const ECAM_BASE: u64 = 0xe000_0000;
