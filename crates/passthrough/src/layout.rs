//! Where the board's PCI bus lies, for the Service VM, which finds everything where it really is.

use alloc::{vec, vec::Vec};
use core::ops::Range;

use bulkhead_devices::pci::BarAllocator;
use bulkhead_loader::{Ecam, PciRoot, layout::HIGH_RAM_START};
use bulkhead_types::ranges::RangeSet;

use crate::inventory::Inventory;
use crate::scan::memory_in_use;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
/// From here to 4 GiB lie the interrupt controllers and the firmware.
const LOW_WINDOW_END: u64 = 0xfec0_0000;

impl Inventory {
    /// The windows of the host bridge, which are what RAM leaves free, and the parts of them where
    /// no physical function decodes.
    pub fn physical_windows(&self) -> (PciRoot, BarAllocator) {
        let ecam =
            self.hardware.ecam().map(|(base, last_bus)| Ecam { base: base.as_u64(), last_bus });
        let ram: Vec<_> =
            self.hardware.ram().iter().map(|it| it.start.as_u64()..it.end.as_u64()).collect();
        let used: Vec<_> = self.functions.iter().flat_map(memory_in_use).collect();

        let low_ram = ram.iter().filter(|range| range.start < HIGH_RAM_START);
        let mut low = RangeSet::new();
        low.insert(end_of(low_ram).next_multiple_of(MIB)..LOW_WINDOW_END);
        if let Some(ecam) = ecam {
            low.remove(ecam.range());
        }
        let above = |end: u64| end.max(HIGH_RAM_START).next_multiple_of(GIB);
        let first_unused = above(end_of(used.iter().chain(&ram)));
        let high_free = first_unused..first_unused + 4 * GIB;
        let high = above(end_of(ram.iter()))..high_free.end;
        let root = PciRoot {
            ecam,
            memory_windows: low.iter().chain([high]).collect(),
            io_windows: vec![0..0xcf8, 0xd00..0x1_0000],
            intx: Vec::new(),
        };

        used.into_iter().for_each(|range| low.remove(range));
        let low_free = low.iter().max_by_key(|gap| gap.end - gap.start).unwrap_or_default();
        (root, BarAllocator { ports: 0..0, low: low_free, high: high_free })
    }
}

fn end_of<'a>(ranges: impl Iterator<Item = &'a Range<u64>>) -> u64 {
    ranges.map(|range| range.end).max().unwrap_or(0)
}
