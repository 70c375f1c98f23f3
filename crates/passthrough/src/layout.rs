//! Where the board's PCI bus lies, for the Service VM, which finds everything where it really is.

use alloc::{collections::BTreeSet, vec::Vec};
use core::ops::Range;

use bulkhead_devices::pci::BarAllocator;
use bulkhead_loader::{AboveBus, Ecam, PciBus, PciRoot, layout::HIGH_RAM_START};
use bulkhead_types::{Space, ranges::RangeSet};

use crate::inventory::Inventory;
use crate::placement::LOW_WINDOW_END;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
/// All but those of configuration space.
const PORTS: [Range<u64>; 2] = [0..0xcf8, 0xd00..0x1_0000];

impl Inventory {
    /// The windows of the host bridge, which are what RAM leaves free, and the parts of them where
    /// no physical function decodes.
    pub fn physical_windows(&self) -> (PciRoot, BarAllocator) {
        let ecam =
            self.hardware.ecam().map(|(base, last_bus)| Ecam { base: base.as_u64(), last_bus });
        let ram: Vec<_> =
            self.hardware.ram().iter().map(|it| it.start.as_u64()..it.end.as_u64()).collect();
        let used: Vec<_> = self.functions.iter().flat_map(|it| it.in_use(Space::Mmio)).collect();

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
        let (mut memory, mut ports) = (set_of(low.iter().chain([high])), set_of(PORTS));
        for other in self.functions.iter().filter(|it| it.is_on_other_root_bus()) {
            other.in_use(Space::Mmio).into_iter().for_each(|range| memory.remove(range));
            other.in_use(Space::Port).into_iter().for_each(|range| ports.remove(range));
        }
        let root = PciRoot {
            ecam,
            memory_windows: memory.iter().collect(),
            io_windows: port_windows(&ports),
            intx: Vec::new(),
            buses: self.buses(),
        };

        used.into_iter().for_each(|range| low.remove(range));
        let low_free = low.iter().max_by_key(|gap| gap.end - gap.start).unwrap_or_default();
        (root, BarAllocator { ports: 0..0, low: low_free, high: high_free })
    }

    /// Every bus but 0. One that no bridge leads to has a host bridge of its own, whose windows are
    /// what its functions use.
    fn buses(&self) -> Vec<PciBus> {
        let numbers =
            self.functions.iter().flat_map(|it| [Some(it.address.bus()), it.secondary_bus]);
        let describe = |number| {
            let bridge = self.functions.iter().find(|it| it.secondary_bus == Some(number));
            let used = |space| {
                let on_it = self.functions.iter().filter(|it| it.address.bus() == number);
                set_of(on_it.flat_map(|it| it.in_use(space)))
            };
            let above = match bridge.map(|bridge| bridge.address) {
                Some(at) => {
                    AboveBus::Bridge { bus: at.bus(), slot: at.device(), function: at.function() }
                }
                None => AboveBus::Root {
                    memory_windows: used(Space::Mmio).iter().collect(),
                    io_windows: port_windows(&used(Space::Port)),
                },
            };
            PciBus { number, above, intx: Vec::new() }
        };
        BTreeSet::from_iter(numbers.flatten()).range(1..).copied().map(describe).collect()
    }
}

fn set_of(ranges: impl IntoIterator<Item = Range<u64>>) -> RangeSet {
    let mut set = RangeSet::new();
    ranges.into_iter().for_each(|range| set.insert(range));
    set
}

fn port_windows(ports: &RangeSet) -> Vec<Range<u32>> {
    ports.iter().map(|range| range.start as u32..range.end as u32).collect()
}

fn end_of<'a>(ranges: impl Iterator<Item = &'a Range<u64>>) -> u64 {
    ranges.map(|range| range.end).max().unwrap_or(0)
}
