//! The DSDT's PCI roots, the bridges below them, and where their interrupt pins lead.

use alloc::{format, vec, vec::Vec};
use core::ops::{Range, RangeInclusive};

use acpi_tables::aml::{self, AddressSpace, IO, Package};
use bulkhead_devices::pci::registers::ADDRESS_PORT;

use super::dsdt::{Terms, package, plug_and_play};
use super::encode;
use crate::{AboveBus, Error, IntxRoute, PciRoot};

const ANY_FUNCTION: u32 = 0xffff;
/// A plain PCI root: one for PCI Express would have to negotiate features that no VM has.
const ROOT_ID: &str = "PNP0A03";

pub fn add_roots(scope: &mut Terms, pci: &PciRoot) -> Result<(), Error> {
    let mut resources = Terms::default();
    add_numbers(&mut resources, numbers_from(0, pci));
    resources.add(IO::new(ADDRESS_PORT, ADDRESS_PORT, 1, 8));
    add_windows(&mut resources, &pci.io_windows, &pci.memory_windows);
    let mut first = plug_and_play(ROOT_ID, 0, &resources);
    add_bus(&mut first, 0, &pci.intx, pci)?;
    scope.device("PCI0", &first);

    for bus in &pci.buses {
        let AboveBus::Root { memory_windows, io_windows } = &bus.above else { continue };
        let mut resources = Terms::default();
        add_numbers(&mut resources, numbers_from(bus.number, pci));
        add_windows(&mut resources, io_windows, memory_windows);
        let mut root = plug_and_play(ROOT_ID, bus.number, &resources);
        root.name("_BBN", bus.number);
        add_bus(&mut root, bus.number, &bus.intx, pci)?;
        scope.device(&format!("PC{:02X}", bus.number), &root);
    }
    Ok(())
}

/// A root has the bus numbers up to the next root's. The last may have buses beyond ECAM.
fn numbers_from(first: u8, pci: &PciRoot) -> RangeInclusive<u8> {
    let mut later = pci.buses.iter().filter(|bus| bus.number > first);
    let next_root = later.find(|bus| matches!(bus.above, AboveBus::Root { .. }));
    let last_in_use = pci.buses.last().map_or(0, |bus| bus.number);
    let last = pci.ecam.map_or(u8::MAX, |ecam| ecam.last_bus).max(last_in_use);
    first..=next_root.map_or(last, |root| root.number - 1)
}

fn add_numbers(resources: &mut Terms, numbers: RangeInclusive<u8>) {
    let (first, last) = numbers.into_inner();
    resources.add(AddressSpace::<u16>::new_bus_number(first.into(), last.into()));
}

fn add_windows(resources: &mut Terms, ports: &[Range<u32>], memory: &[Range<u64>]) {
    for window in ports.iter().filter(|window| !window.is_empty()) {
        resources.add(AddressSpace::new_io(window.start, window.end - 1, None));
    }
    memory.iter().for_each(|window| resources.memory(window));
}

/// Describes the bus below `device`.
fn add_bus(device: &mut Terms, number: u8, intx: &[IntxRoute], pci: &PciRoot) -> Result<(), Error> {
    // ACPICA warns of an empty package.
    if !intx.is_empty() {
        device.name("_PRT", package("PCI interrupt routes", intx.iter().map(route))?);
    }
    for below in pci.buses.iter().filter(|below| below.number > number) {
        if let AboveBus::Bridge { bus, slot, function } = below.above
            && bus == number
        {
            let mut bridge = Terms::default();
            bridge.name("_ADR", u32::from(slot) << 16 | u32::from(function));
            add_bus(&mut bridge, below.number, &below.intx, pci)?;
            device.device(&format!("BR{:02X}", below.number), &bridge);
        }
    }
    Ok(())
}

fn route(route: &IntxRoute) -> Vec<u8> {
    let address = u32::from(route.slot) << 16 | ANY_FUNCTION;
    encode(&Package::new(vec![&address, &route.pin, &aml::ZERO, &route.gsi]))
}
