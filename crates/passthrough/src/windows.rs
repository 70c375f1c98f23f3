//! The addresses that a function decodes, and those that a bridge forwards.

use alloc::vec::Vec;
use core::ops::Range;

use bulkhead_types::{Space, Width, pci::bridge};

use crate::physical::Physical;

impl Physical {
    pub fn is_on_other_root_bus(&self) -> bool {
        self.address.bus() != 0 && self.wiring.bridges.is_empty()
    }

    /// The memory or ports that the function decodes, or that a bridge forwards.
    pub fn in_use(&self, space: Space) -> Vec<Range<u64>> {
        if self.secondary_bus.is_none() {
            let bars = self.placed_bars().filter(|bar| bar.bar.space() == space);
            return bars.map(|bar| bar.range().range()).collect();
        }
        let windows = match space {
            Space::Mmio => [self.memory_window(), self.prefetchable_window()],
            Space::Port => [self.port_window(), 0..0],
        };
        windows.into_iter().filter(|window| window.start != 0 && !window.is_empty()).collect()
    }

    pub fn memory_window(&self) -> Range<u64> {
        self.window(bridge::MEMORY_WINDOW, [0, 0])
    }

    fn prefetchable_window(&self) -> Range<u64> {
        let upper = [bridge::PREFETCHABLE_BASE_UPPER, bridge::PREFETCHABLE_LIMIT_UPPER];
        self.window(bridge::PREFETCHABLE_WINDOW, upper.map(|at| self.read(at, Width::Dword).into()))
    }

    fn window(&self, offset: u16, [base_upper, limit_upper]: [u64; 2]) -> Range<u64> {
        let both = u64::from(self.read(offset, Width::Dword));
        let last = limit_upper << 32 | both & 0xfff0_0000 | 0xf_ffff;
        base_upper << 32 | (both & 0xfff0) << 16..last.saturating_add(1)
    }

    fn port_window(&self) -> Range<u64> {
        let both = u64::from(self.read(bridge::PORT_WINDOW, Width::Word));
        (both & 0xf0) << 8..(both & 0xf000) + 0x1000
    }
}
