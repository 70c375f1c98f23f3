//! PCI functions for the fake board.

use bulkhead_devices::Width;
use bulkhead_devices::pci::registers::{self, capability};
use bulkhead_devices::pci::{Bar, BarKind, ConfigSpace, Identity, MsiCapability, Msix};
use bulkhead_scenario::Bdf;

use super::hardware::{EXPRESS, FakeHardware};

pub const CARD: Bdf = Bdf::new(0, 4, 0);
pub const OTHER_CARD: Bdf = Bdf::new(0, 5, 0);
/// Where a VM finds the first device that the scenario lists for it.
pub const SLOT: Bdf = Bdf::new(0, 9, 0);
pub const CARD_BAR: u64 = 0xfe00_0000;
pub const OTHER_BAR: u64 = 0xfe10_0000;
/// A card's 16 KiB hold registers, and in their third page the MSI-X table and its pending bits.
pub const TABLE: u64 = 0x2100;
pub const PENDING: u64 = 0x2200;
pub const MSI: u16 = 0x7c;
pub const MSIX: u16 = 0x94;

/// A function with one BAR and an interrupt pin, and nothing else.
pub fn plain(class: u32, address: u64, size: u64, irq: u8) -> ConfigSpace {
    let mut config =
        ConfigSpace::new(Identity { vendor: 0x1234, device: 0x5678, class, ..Identity::default() });
    config.add_bar(0, Bar::new(BarKind::Memory64, size));
    config.place_bar(0, address);
    let pin_and_line = 0x100 | u32::from(irq);
    config.define(registers::INTERRUPT_LINE, Width::Word, pin_and_line, 0xff);
    config
}

/// A PCI Express function with MSI, four MSI-X vectors and a reset of its own.
pub fn card(address: u64) -> ConfigSpace {
    let mut config = plain(0x02_00_00, address, 0x4000, 11);
    let offsets = [(capability::EXPRESS, 58), (capability::MSI, 22), (capability::MSIX, 10)]
        .map(|(id, size)| config.add_capability(id, &vec![0; size]));
    assert_eq!(offsets, [EXPRESS, MSI, MSIX]);
    config.define(EXPRESS + 4, Width::Dword, 1 << 28, 0);
    config.define(EXPRESS + 8, Width::Word, 0, 0x7fff);
    MsiCapability::new(MSI, 0x80).define(&mut config);
    config.define(MSIX + 2, Width::Word, 3, 0);
    config.define(MSIX + 4, Width::Dword, TABLE as u32, 0);
    config.define(MSIX + 8, Width::Dword, PENDING as u32, 0);
    Msix::adopt(&mut config, MSIX);
    config.define(0xf0, Width::Dword, 0, u32::MAX);
    config
}

pub fn board(functions: impl IntoIterator<Item = (Bdf, ConfigSpace)>) -> FakeHardware {
    FakeHardware {
        functions: functions.into_iter().collect(),
        iommu: Some(Box::leak(Box::default())),
        ..FakeHardware::default()
    }
}
