//! Finds addresses for the memory BARs that firmware has left at 0.
//!
//! Only firmware's AML has the host bridge's windows, and what RAM leaves free also holds stolen
//! memory and hidden registers. So on a root bus a BAR goes right behind one that firmware placed.

use alloc::vec::Vec;
use core::ops::Range;

use bulkhead_types::{PAGE_SIZE, Space, ranges::overlap};

use crate::physical::{Physical, PhysicalBar};

/// Intel's chipsets hide their sideband, power and trace registers here.
const HIDDEN: Range<u64> = 0xfc80_0000..0xfe80_0000;
/// From here to 4 GiB lie the interrupt controllers and the firmware.
pub const LOW_WINDOW_END: u64 = 0xfec0_0000;

/// The places that `bar` could have with its pages to itself, lowest first.
pub fn candidates(function: &Physical, bar: &PhysicalBar, all: &[Physical]) -> Vec<u64> {
    let size = bar.bar.size.max(PAGE_SIZE as u64);
    let parent = function.wiring.bridges.first();
    let on_its_bus = all.iter().filter(|other| other.address.bus() == function.address.bus());
    let used = Vec::from_iter(on_its_bus.flat_map(|other| other.in_use(Space::Mmio)));
    let mut starts = Vec::from_iter(used.iter().map(|range| range.end));

    let bridge = all.iter().find(|other| Some(&other.address) == parent);
    let window = bridge.map(Physical::memory_window);
    starts.extend(window.iter().map(|window| window.start));
    let is_free = |range: &Range<u64>| match &window {
        Some(window) => {
            window.start <= range.start
                && range.end <= window.end
                && !used.iter().any(|other| overlap(other, range))
        }
        None => {
            let mut everything = all.iter().flat_map(|other| other.in_use(Space::Mmio));
            range.end <= LOW_WINDOW_END
                && !overlap(&HIDDEN, range)
                && !everything.any(|other| overlap(&other, range))
        }
    };
    starts.sort_unstable();
    let aligned = starts.into_iter().filter_map(|start| start.checked_next_multiple_of(size));
    aligned.filter(|&start| start != 0 && is_free(&(start..start.saturating_add(size)))).collect()
}
