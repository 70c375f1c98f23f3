//! Finds the board's PCI functions, and how they are connected.
//!
//! Firmware's bus numbers, bridge windows and BARs stay as they are.

use alloc::vec::Vec;
use core::ops::Range;

use bulkhead_devices::pci::Command;
use bulkhead_devices::pci::registers::{self, bridge, capability, extended::ACS};
use bulkhead_hal::{Hardware, OpenError};
use bulkhead_mm::DeviceRange;
use bulkhead_scenario::Bdf;
use bulkhead_types::{IoRange, Space, Width};

use crate::physical::{Physical, Role, Wiring, class};

/// Every function of segment 0, by rising address. `open` enters a BAR in the ledger.
pub fn scan(
    hardware: &'static dyn Hardware,
    open: impl Fn(IoRange) -> Result<&'static DeviceRange, OpenError>,
) -> Vec<Physical> {
    let mut functions = Vec::new();
    for first in (0..=u16::MAX).step_by(8) {
        let exists = |&at: &u16| {
            !matches!(hardware.read_config(at, registers::VENDOR, Width::Word), 0 | 0xffff)
        };
        if exists(&first) {
            let header_type = hardware.read_config(first, registers::HEADER_TYPE, Width::Byte);
            let last = if header_type & registers::MULTI_FUNCTION != 0 { first + 7 } else { first };
            functions
                .extend((first..=last).filter(exists).map(|at| Physical::probe(hardware, Bdf(at))));
        }
    }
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
        functions[index].wiring = wiring(&functions[index], &functions);
        functions[index].role = role(&functions[index], &functions);
        for bar in 0..functions[index].bars.len() {
            let own = functions[index].bars[bar].range();
            let bars = functions.iter().flat_map(Physical::placed_bars);
            let sharers = bars.filter(|other| own.shares_a_page_with(other.range()));
            functions[index].bars[bar].alone = sharers.count() == 1;
        }
    }
    functions.iter().for_each(prepare);
    functions
}

fn role(function: &Physical, all: &[Physical]) -> Role {
    // Beside Intel's ISA bridge sit its power controller, its sideband bridge and the firmware's
    // flash, under these vague classes.
    let is_vague = function.is(class::OTHER_MEMORY) || function.is(class::OTHER_SERIAL_BUS);
    let is_beside = |other: &Physical| other.address.0 >> 3 == function.address.0 >> 3;
    if is_vague && (all.iter()).any(|other| other.is(class::ISA_BRIDGE) && is_beside(other)) {
        return Role::Chipset;
    }
    function.role
}

fn parent<'a>(child: &Physical, all: &'a [Physical]) -> Option<&'a Physical> {
    let bus = child.address.bus();
    // Bus numbers rise away from the root, so no chain of parents can loop.
    let mut nearer_the_root = all.iter().filter(|other| other.address.bus() < bus);
    nearer_the_root.find(|other| {
        other.header_type() == bridge::HEADER_TYPE
            && other.read(bridge::SECONDARY_BUS, Width::Byte) == u32::from(bus)
    })
}

fn wiring(function: &Physical, all: &[Physical]) -> Wiring {
    const EXPRESS_TO_PCI: u32 = 0x7;
    const PCI_TO_EXPRESS: u32 = 0x8;
    let mut aliases = Vec::new();
    let mut pin = function.pin;
    let has_pin = (1..=4).contains(&pin);
    let mut below = function;
    while let Some(bridge) = parent(below, all) {
        let express = bridge.capability(capability::EXPRESS);
        // Conventional PCI has no requester IDs, so a bridge passes requests on under one of its own.
        match express.map(|offset| bridge.read(offset + 2, Width::Byte) >> 4) {
            Some(EXPRESS_TO_PCI) => aliases.push(Bdf::new(below.address.bus(), 0, 0)),
            Some(PCI_TO_EXPRESS) | None => aliases.push(bridge.address),
            Some(_) => {}
        }
        pin = pin.wrapping_add(below.address.device());
        below = bridge;
    }
    let on_its_bus = |other: &&Physical| other.address.bus() == function.address.bus();
    let is_alone = all.iter().filter(on_its_bus).count() == 1;
    Wiring {
        aliases,
        own_bridge: (parent(function, all).filter(|_| is_alone)).map(|bridge| bridge.address),
        intx: has_pin.then(|| (below.address.device(), pin.wrapping_sub(1) % 4)),
    }
}

/// Silences an endpoint, and makes a bridge send all requests from below to the IOMMU.
fn prepare(function: &Physical) {
    /// Source validation, redirection of requests and of completions, and upstream forwarding.
    const ISOLATING: u32 = 0b1_1101;
    if let Some((_, offset)) = extended_capabilities(function).find(|c| c.0 == ACS) {
        let supported = function.read(offset + 4, Width::Word) & ISOLATING;
        function.set_bits(offset + 6, supported, true);
    }
    if function.header_type() == bridge::HEADER_TYPE {
        let forwarding = Command::MEMORY | Command::PORTS | Command::BUS_MASTER;
        function.set_bits(registers::COMMAND, forwarding.bits(), true);
    } else if function.role == Role::Endpoint {
        function.silence();
    }
}

/// The ID and offset of each extended capability.
pub fn extended_capabilities(function: &Physical) -> impl Iterator<Item = (u16, u16)> {
    /// As many as fit, which ends a list that loops.
    const MOST: usize = 480;
    let mut next = (function.capability(capability::EXPRESS)).map(|_| registers::LEGACY_SIZE);
    let entries = core::iter::from_fn(move || {
        let offset = next.filter(|&offset| offset >= registers::LEGACY_SIZE)?;
        let header = function.read(offset, Width::Dword);
        next = Some((header >> 20) as u16 & !0b11);
        (header != u32::MAX).then_some((header as u16, offset))
    });
    entries.take(MOST)
}

/// The memory that a function decodes, or that a bridge forwards.
pub fn memory_in_use(function: &Physical) -> Vec<Range<u64>> {
    if function.header_type() != bridge::HEADER_TYPE {
        let memory = (function.placed_bars()).filter(|bar| bar.bar.space() == Space::Mmio);
        return memory.map(|bar| bar.range().range()).collect();
    }
    let dword = |offset| u64::from(function.read(offset, Width::Dword));
    let window = |offset, base_upper: u64, limit_upper: u64| {
        let last = limit_upper << 32 | dword(offset) & 0xfff0_0000 | 0xf_ffff;
        base_upper << 32 | (dword(offset) & 0xfff0) << 16..last.saturating_add(1)
    };
    let prefetchable = window(
        bridge::PREFETCHABLE_WINDOW,
        dword(bridge::PREFETCHABLE_BASE_UPPER),
        dword(bridge::PREFETCHABLE_LIMIT_UPPER),
    );
    let windows = [window(bridge::MEMORY_WINDOW, 0, 0), prefetchable];
    (windows.into_iter().filter(|w| w.start != 0 && !w.is_empty())).collect()
}
