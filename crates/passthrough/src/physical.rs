//! A PCI function of the board, as the scan at boot found it.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use core::{cmp::Ordering, ops::Range};

use bulkhead_devices::pci::registers::{self, BAR_COUNT, bridge, capability};
use bulkhead_devices::pci::{Bar, BarKind, Command};
use bulkhead_devices::{IoRange, Width};
use bulkhead_hal::Hardware;
use bulkhead_mm::DeviceRange;
use bulkhead_scenario::Bdf;
use bulkhead_types::pci;

use crate::quirks::Model;

/// Class and subclass.
pub mod class {
    pub const IDE: u16 = 0x0101;
    pub const VGA: u16 = 0x0300;
    pub const USB: u16 = 0x0c03;

    /// A class alone.
    pub const DISPLAY: u8 = 0x03;
}

const NOBODY: usize = usize::MAX;

/// A BAR, where firmware or the scan put it. It never moves.
#[derive(Clone, Copy)]
pub struct PhysicalBar {
    pub index: usize,
    pub bar: Bar,
    pub address: u64,
    /// Missing if it has no address, or decodes registers that the hypervisor keeps.
    pub registers: Option<&'static DeviceRange>,
    /// No other BAR lies in its pages.
    pub alone: bool,
}

impl PhysicalBar {
    pub fn range(&self) -> IoRange {
        IoRange::new(self.bar.space(), self.address, self.bar.size)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Endpoint,
    /// Its registers control the whole machine, so the Service VM sees only its header.
    Chipset,
    /// It decodes registers that the hypervisor keeps.
    Reserved(&'static str),
}

/// What a bridge is to PCI Express.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    Root,
    /// The two sides of a switch.
    Upstream,
    Downstream,
    /// Bridges to and from conventional PCI.
    ToPci,
    FromPci,
}

impl Port {
    /// Whether the bus below it is a PCI Express link.
    pub fn has_link(self) -> bool {
        matches!(self, Self::Root | Self::Downstream | Self::FromPci)
    }
}

/// A word of configuration space.
#[derive(Clone, Copy)]
pub struct Setting {
    pub offset: u16,
    pub value: u32,
}

/// How a function is connected to its root bus.
#[derive(Clone, Debug, Default)]
pub struct Wiring {
    /// The bridges above, from the inside out.
    pub bridges: Vec<Bdf>,
    /// The other requester IDs under which bridges may pass its requests on, in the same order.
    pub aliases: Vec<Bdf>,
    /// Another function of its device, whose requester ID it uses for DMA.
    pub dma_function: Option<Bdf>,
    /// The bridge above, if no other function is below it.
    pub own_bridge: Option<Bdf>,
    /// The outermost switch in which its requests can turn aside, to another port.
    pub open_switch: Option<Bdf>,
    /// The windows of the bridges that keep a request for them below, away from the IOMMU.
    pub kept_below: Vec<Range<u64>>,
}

pub struct Physical {
    pub hardware: &'static dyn Hardware,
    pub address: Bdf,
    pub model: Model,
    /// Class, subclass and programming interface.
    pub class: u32,
    pub bars: Vec<PhysicalBar>,
    pub can_master: bool,
    /// The interrupt pin, where 1 is INTA.
    pub pin: u8,
    /// What firmware wrote into the interrupt line register, which a reset clears.
    pub interrupt_line: u32,
    pub role: Role,
    pub port: Option<Port>,
    /// The bus below a bridge. Its number is higher than the bridge's own.
    pub secondary_bus: Option<u8>,
    /// What a reset would undo, and no guest can set again.
    pub kept: Vec<Setting>,
    pub wiring: Wiring,
    /// Its INTx leads to its VM. If not, it is kept from asserting it.
    pub drives_line: AtomicBool,
    capabilities: Vec<(u8, u16)>,
    owner: AtomicUsize,
}

impl Physical {
    /// Sizes the BARs, during which the function does not decode.
    pub fn probe(hardware: &'static dyn Hardware, address: Bdf) -> Self {
        let id = hardware.read_config(address.0, registers::VENDOR, Width::Dword);
        let mut function = Self {
            hardware,
            address,
            model: Model(id as u16, (id >> 16) as u16),
            class: hardware.read_config(address.0, registers::REVISION, Width::Dword) >> 8,
            bars: Vec::new(),
            can_master: false,
            pin: hardware.read_config(address.0, registers::INTERRUPT_PIN, Width::Byte) as u8,
            interrupt_line: hardware.read_config(address.0, registers::INTERRUPT_LINE, Width::Byte),
            role: Role::Chipset,
            port: None,
            secondary_bus: None,
            kept: Vec::new(),
            wiring: Wiring::default(),
            drives_line: AtomicBool::new(false),
            capabilities: Vec::new(),
            owner: AtomicUsize::new(NOBODY),
        };
        function.capabilities = function.list_capabilities();
        if function.header_type() == bridge::HEADER_TYPE {
            let below = function.read(bridge::SECONDARY_BUS, Width::Byte) as u8;
            function.secondary_bus = Some(below).filter(|&below| below > address.bus());
            function.port = function.read_port();
        } else if function.header_type() == 0 && !pci::is_chipset(function.class, false) {
            let command = function.read(registers::COMMAND, Width::Word);
            function.set_command(Command::BUS_MASTER | Command::INTX_DISABLE);
            function.can_master = function.command().contains(Command::BUS_MASTER);
            function.bars = function.size_bars();
            function.write(registers::COMMAND, Width::Word, command);
            function.role = Role::Endpoint;
        }
        function
    }

    fn read_port(&self) -> Option<Port> {
        match self.read(self.capability(capability::EXPRESS)? + 2, Width::Byte) >> 4 {
            0x4 => Some(Port::Root),
            0x5 => Some(Port::Upstream),
            0x6 => Some(Port::Downstream),
            0x7 => Some(Port::ToPci),
            0x8 => Some(Port::FromPci),
            _ => None,
        }
    }

    fn list_capabilities(&self) -> Vec<(u8, u16)> {
        /// As many as fit, which ends a list that loops.
        const MOST: usize = 48;
        let follow = |pointer| {
            let offset = self.read(pointer, Width::Byte) as u16 & !0b11;
            (offset >= registers::HEADER_SIZE).then_some(offset)
        };
        let listed = self.read(registers::STATUS, Width::Word) & registers::HAS_CAPABILITIES != 0;
        let first = follow(registers::CAPABILITIES).filter(|_| listed);
        let offsets = core::iter::successors(first, |offset| follow(offset + 1)).take(MOST);
        (offsets.map(|offset| (self.read(offset, Width::Byte) as u8, offset))).collect()
    }

    fn size_bars(&self) -> Vec<PhysicalBar> {
        let probe = |index| {
            let offset = registers::bar(index);
            let value = self.read(offset, Width::Dword);
            self.write(offset, Width::Dword, u32::MAX);
            let probe = self.read(offset, Width::Dword);
            self.write(offset, Width::Dword, value);
            (u64::from(value), u64::from(probe))
        };
        let mut registers: Vec<_> = (0..BAR_COUNT).map(probe).collect();
        registers.push((0, 0));
        let (mut bars, mut index) = (Vec::new(), 0);
        while let Some(&[low, high]) = registers.get(index..index + 2) {
            let bar = Bar::from_probe(high.1 << 32 | low.1);
            bars.extend(bar.map(|bar| PhysicalBar {
                index,
                bar,
                address: (high.0 << 32 | low.0) & bar.address_mask(),
                registers: None,
                alone: false,
            }));
            index += 1 + usize::from(bar.is_some_and(|bar| bar.kind == BarKind::Memory64));
        }
        bars
    }

    pub fn read(&self, offset: u16, width: Width) -> u32 {
        self.hardware.read_config(self.address.0, offset, width)
    }

    pub fn write(&self, offset: u16, width: Width, value: u32) {
        self.hardware.write_config(self.address.0, offset, width, value);
    }

    /// Sets or clears some bits of a word.
    pub fn set_bits(&self, offset: u16, bits: u32, on: bool) {
        let others = self.read(offset, Width::Word) & !bits;
        self.write(offset, Width::Word, others | if on { bits } else { 0 });
    }

    pub fn command(&self) -> Command {
        Command::from_bits_truncate(self.read(registers::COMMAND, Width::Word))
    }

    pub fn set_command(&self, command: Command) {
        self.write(registers::COMMAND, Width::Word, command.bits());
    }

    pub fn header_type(&self) -> u32 {
        self.read(registers::HEADER_TYPE, Width::Byte) & !registers::MULTI_FUNCTION
    }

    pub fn base_class(&self) -> u8 {
        (self.class >> 16) as u8
    }

    pub fn is(&self, class: u16) -> bool {
        self.class >> 8 == u32::from(class)
    }

    pub fn capability(&self, id: u8) -> Option<u16> {
        let found = self.capabilities.iter().find(|entry| entry.0 == id);
        found.map(|entry| entry.1)
    }

    /// The ID and offset of each extended capability.
    pub fn extended_capabilities(&self) -> impl Iterator<Item = (u16, u16)> {
        /// As many as fit, which ends a list that loops.
        const MOST: usize = 480;
        let mut next = self.capability(capability::EXPRESS).map(|_| registers::LEGACY_SIZE);
        let entries = core::iter::from_fn(move || {
            let offset = next.filter(|&offset| offset >= registers::LEGACY_SIZE)?;
            let header = self.read(offset, Width::Dword);
            next = Some((header >> 20) as u16 & !0b11);
            (header != u32::MAX).then_some((header as u16, offset))
        });
        entries.take(MOST)
    }

    pub fn extended_capability(&self, id: u16) -> Option<u16> {
        self.extended_capabilities().find(|entry| entry.0 == id).map(|entry| entry.1)
    }

    pub fn has_intx(&self) -> bool {
        (1..=4).contains(&self.pin)
    }

    /// Intel's graphics does so whatever its Device Control register says.
    pub fn may_skip_snooping(&self) -> bool {
        const DEVICE_CONTROL: u16 = 0x08;
        const ENABLE_NO_SNOOP: u32 = 1 << 11;
        const INTEL: u16 = 0x8086;
        let is_allowed = |at| self.read(at + DEVICE_CONTROL, Width::Word) & ENABLE_NO_SNOOP != 0;
        let is_intel_graphics = self.base_class() == class::DISPLAY && self.model.0 == INTEL;
        is_intel_graphics || self.capability(capability::EXPRESS).is_some_and(is_allowed)
    }

    pub fn has_msi(&self) -> bool {
        self.capability(capability::MSI).is_some() || self.capability(capability::MSIX).is_some()
    }

    /// The BARs that have an address.
    pub fn placed_bars(&self) -> impl Iterator<Item = &PhysicalBar> {
        self.bars.iter().filter(|bar| bar.address != 0)
    }

    /// Whether a BAR lies in the pages or ports of `range`.
    pub fn decodes(&self, range: IoRange) -> bool {
        self.placed_bars().any(|bar| bar.range().shares_a_page_with(range))
    }

    pub fn bar(&self, index: usize) -> Option<&PhysicalBar> {
        self.placed_bars().find(|bar| bar.index == index)
    }

    /// The ID under which the IOMMU sees the function's interrupts.
    pub fn requester(&self) -> Bdf {
        *self.wiring.aliases.last().unwrap_or(&self.address)
    }

    /// Every requester ID under which the function's DMA may arrive.
    pub fn requesters(&self) -> impl Iterator<Item = Bdf> {
        let own = self.wiring.dma_function.into_iter().chain([self.address]);
        self.wiring.aliases.iter().copied().chain(own)
    }

    /// The index of the VM that has the function now.
    pub fn owner(&self) -> Option<usize> {
        Some(self.owner.load(SeqCst)).filter(|&owner| owner != NOBODY)
    }

    /// Its registers change hands with it.
    pub fn set_owner(&self, owner: Option<usize>) {
        self.owner.store(owner.unwrap_or(NOBODY), SeqCst);
        for registers in self.bars.iter().filter_map(|bar| bar.registers) {
            registers.set_owner(owner);
        }
    }
}

/// Functions compare by their addresses.
impl Ord for Physical {
    fn cmp(&self, other: &Self) -> Ordering {
        self.address.cmp(&other.address)
    }
}

impl PartialOrd for Physical {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Physical {
    fn eq(&self, other: &Self) -> bool {
        self.address == other.address
    }
}

impl Eq for Physical {}
