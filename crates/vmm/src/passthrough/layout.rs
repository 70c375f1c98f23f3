//! Where a VM's PCI bus lies in its address spaces.

use alloc::{vec, vec::Vec};
use core::ops::Range;

use bulkhead_devices::pci::BarAllocator;
use bulkhead_loader::PciRoot;
use bulkhead_loader::layout::{HIGH_RAM_START, PCI_HIGH_MEMORY, PCI_MEMORY, PCI_PORTS};
use bulkhead_scenario::VmKind;

use super::inventory::Inventory;
use super::scan::memory_in_use;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
/// From here to 4 GiB lie the interrupt controllers and the firmware.
const LOW_WINDOW_END: u64 = 0xfec0_0000;

/// The windows of a VM's host bridge, and the parts of them in which the hypervisor places BARs.
pub fn windows(inventory: &Inventory, kind: VmKind) -> (PciRoot, BarAllocator) {
    if kind == VmKind::Service {
        return physical_windows(inventory);
    }
    // A device model has the lower half of each window.
    let part = |window: Range<u64>| match kind {
        VmKind::PostLaunched => window.start.midpoint(window.end)..window.end,
        _ => window,
    };
    let free = BarAllocator {
        ports: part(PCI_PORTS.start.into()..PCI_PORTS.end.into()),
        low: part(PCI_MEMORY),
        high: part(PCI_HIGH_MEMORY),
    };
    (PciRoot::standard(Vec::new()), free)
}

/// The Service VM finds everything where it really is, so its windows are what RAM leaves free.
fn physical_windows(inventory: &Inventory) -> (PciRoot, BarAllocator) {
    let ecam = inventory.hardware.ecam();
    let ram = inventory.hardware.ram();
    let low_ram = ram.iter().filter(|range| range.start < HIGH_RAM_START);
    let low = end_of(low_ram).next_multiple_of(MIB)..LOW_WINDOW_END;
    let functions = inventory.functions.iter();
    let mut used: Vec<_> = functions.flat_map(memory_in_use).collect();
    let above = |end: u64| end.max(HIGH_RAM_START).next_multiple_of(GIB);
    let high_free = above(end_of(used.iter().chain(&ram)));
    let high_free = high_free..high_free + 4 * GIB;

    let mut memory_windows = gaps(low.clone(), Vec::from_iter(ecam.map(|ecam| ecam.range())));
    memory_windows.push(above(end_of(ram.iter()))..high_free.end);
    used.extend(ecam.map(|ecam| ecam.range()));
    let low_free = (gaps(low, used).into_iter()).max_by_key(|gap| gap.end - gap.start);
    let root = PciRoot {
        ecam,
        memory_windows,
        io_windows: vec![0..0xcf8, 0xd00..0x1_0000],
        intx: Vec::new(),
    };
    let free = BarAllocator { ports: 0..0, low: low_free.unwrap_or_default(), high: high_free };
    (root, free)
}

fn end_of<'a>(ranges: impl Iterator<Item = &'a Range<u64>>) -> u64 {
    ranges.map(|range| range.end).max().unwrap_or(0)
}

/// The parts of `window` that none of `used` covers.
fn gaps(window: Range<u64>, mut used: Vec<Range<u64>>) -> Vec<Range<u64>> {
    used.push(window.end..window.end);
    used.sort_by_key(|range| range.start);
    let mut start = window.start;
    let before = |range: Range<u64>| {
        let gap = start..range.start.min(window.end);
        start = start.max(range.end);
        Some(gap).filter(|gap| !gap.is_empty())
    };
    used.into_iter().filter_map(before).collect()
}
