//! Traces how each function is connected to its root bus.

use bulkhead_scenario::Bdf;
use bulkhead_types::Space;

use crate::acs;
use crate::physical::{Physical, Port, Wiring};

impl Wiring {
    pub fn of(function: &Physical, all: &[Physical]) -> Self {
        let (address, mut wiring) = (function.address, Self::default());
        let mut below = function;
        while let Some(bridge) = parent(below, all) {
            let above = parent(bridge, all);
            let is_below_express = above.is_some_and(|it| it.port.is_some_and(Port::has_link));
            let is_silent = is_below_express && bridge.model.is_silent_express_bridge();
            // Conventional PCI has no requester IDs, so a bridge passes requests on under one of
            // its own.
            match bridge.port.or(is_silent.then_some(Port::ToPci)) {
                Some(Port::ToPci) => wiring.aliases.push(Bdf::new(below.address.bus(), 0, 0)),
                Some(Port::FromPci) | None => wiring.aliases.push(bridge.address),
                Some(Port::Downstream) if !acs::isolates(bridge) => {
                    wiring.open_switch = above.map(|upstream| upstream.address);
                }
                Some(Port::Root | Port::Upstream | Port::Downstream) => {}
            }
            // What a switch's ports have sent upwards, it passes on.
            let forwards_all = match bridge.port {
                Some(Port::Upstream) => wiring.open_switch != Some(bridge.address),
                _ => acs::isolates(bridge),
            };
            if !forwards_all {
                wiring.kept_below.extend(bridge.in_use(Space::Mmio));
            }
            wiring.bridges.push(bridge.address);
            below = bridge;
        }
        let is_alone = all.iter().filter(|other| other.address.bus() == address.bus()).count() == 1;
        wiring.own_bridge = wiring.bridges.first().copied().filter(|_| is_alone);
        let in_device = |number| Bdf::new(address.bus(), address.device(), number);
        wiring.dma_function = function.model.dma_function().map(in_device);
        wiring
    }

    /// The switch in which a request of either function can reach the other.
    pub fn open_switch_with(&self, other: &Self) -> Option<Bdf> {
        let holds =
            |one: &Self, other: &Self| one.open_switch.filter(|it| other.bridges.contains(it));
        // Functions on one link are one device's, whose insides no switch guards.
        let are_apart = self.bridges.first() != other.bridges.first();
        holds(self, other).or(holds(other, self)).filter(|_| are_apart)
    }
}

fn parent<'a>(child: &Physical, all: &'a [Physical]) -> Option<&'a Physical> {
    all.iter().find(|other| other.secondary_bus == Some(child.address.bus()))
}
