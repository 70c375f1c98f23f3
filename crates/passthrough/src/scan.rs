//! Finds the board's PCI functions.
//!
//! Firmware's bus numbers and bridge windows stay as they are, and so do the BARs that it placed.

use alloc::vec::Vec;

use bulkhead_devices::pci::Command;
use bulkhead_hal::{Hardware, Host, OpenError};
use bulkhead_mm::DeviceRange;
use bulkhead_scenario::Bdf;
use bulkhead_types::{IoRange, Space, Width, pci};

use crate::physical::{Physical, Role, Wiring};
use crate::{acs, placement};

/// Every function of segment 0, by rising address. `open` enters a BAR in the ledger.
pub fn scan(
    hardware: &'static dyn Hardware,
    host: &dyn Host,
    open: impl Fn(IoRange) -> Result<&'static DeviceRange, OpenError>,
) -> Vec<Physical> {
    let mut functions = find(hardware, host);
    for function in &mut functions {
        for bar in function.bars.iter_mut().filter(|bar| bar.address != 0) {
            match open(bar.range()) {
                Ok(registers) => bar.registers = Some(registers),
                Err(OpenError::Reserved(what)) => function.role = Role::Reserved(what),
                Err(OpenError::Ram | OpenError::Unreachable) => bar.address = 0,
            }
        }
    }
    for index in 0..functions.len() {
        functions[index].wiring = Wiring::of(&functions[index], &functions);
        functions[index].role = role(&functions[index], &functions);
        if functions[index].role == Role::Endpoint {
            place_bars(&mut functions, index, &open);
        }
    }
    for index in 0..functions.len() {
        for bar in 0..functions[index].bars.len() {
            let own = functions[index].bars[bar].range();
            let bars = functions.iter().flat_map(Physical::placed_bars);
            let sharers = bars.filter(|other| own.shares_a_page_with(other.range()));
            functions[index].bars[bar].alone = sharers.count() == 1;
        }
    }
    functions.iter_mut().for_each(prepare);
    functions
}

fn find(hardware: &'static dyn Hardware, host: &dyn Host) -> Vec<Physical> {
    let exists =
        |&at: &u16| !matches!(hardware.read_config(at, pci::VENDOR, Width::Word), 0 | 0xffff);
    let mut functions = Vec::new();
    for first in (0..=u16::MAX).step_by(8).filter(exists) {
        let header_type = hardware.read_config(first, pci::HEADER_TYPE, Width::Byte);
        let last = if header_type & pci::MULTI_FUNCTION != 0 { first + 7 } else { first };
        for at in (first..=last).filter(exists) {
            let function = Physical::probe(hardware, Bdf(at));
            // Nothing answers behind a bridge that sleeps, and its buses come later.
            function.wake(host);
            functions.push(function);
        }
    }
    functions
}

fn role(function: &Physical, all: &[Physical]) -> Role {
    let mut beside = all.iter().filter(|other| other.address.0 >> 3 == function.address.0 >> 3);
    let has_isa_bridge = beside.any(|other| pci::is_isa_bridge(other.class));
    if pci::is_chipset(function.class, has_isa_bridge) { Role::Chipset } else { function.role }
}

fn place_bars(
    all: &mut [Physical],
    index: usize,
    open: impl Fn(IoRange) -> Result<&'static DeviceRange, OpenError>,
) {
    for number in 0..all[index].bars.len() {
        let bar = all[index].bars[number];
        if bar.address != 0 || bar.bar.space() != Space::Mmio {
            continue;
        }
        let claim = |address| Some((address, open(IoRange::mmio(address, bar.bar.size)).ok()?));
        let mut places = placement::candidates(&all[index], &bar, all).into_iter();
        if let Some((address, registers)) = places.find_map(claim) {
            let function = &mut all[index];
            function.bars[number].address = address;
            function.bars[number].registers = Some(registers);
            function.write_bar(&function.bars[number]);
        }
    }
}

/// Silences an endpoint, and makes a bridge send all requests from below to the IOMMU.
fn prepare(function: &mut Physical) {
    acs::prepare_switch(function);
    function.kept = acs::isolating(function).into_iter().chain(function.bar_sizes()).collect();
    function.restore_settings();
    if function.secondary_bus.is_some() {
        let forwarding = Command::MEMORY | Command::PORTS | Command::BUS_MASTER;
        function.set_bits(pci::COMMAND, forwarding.bits(), true);
    } else if function.role == Role::Endpoint {
        function.silence();
    }
}
