//! Makes fake hardware from a board's description.

use bulkhead_devices::pci::{Bar, BarKind, ConfigSpace, Identity, MsiCapability};
use bulkhead_scenario::{Bdf, PciLine, Size};
use bulkhead_types::pci::{self, bridge, capability};
use bulkhead_types::{HostPhys, Width};

use crate::fake::{cards::board, hardware::FakeHardware};

/// What firmware leaves in every Interrupt Line register.
const PIC_IRQ: u32 = 11;

pub struct Shape {
    pub low_ram_end: u64,
    pub ecam: u64,
    pub network_card: &'static str,
    /// A line for each: its address, IDs and class, then what else it has.
    pub functions: &'static str,
}

pub struct Function {
    pub address: Bdf,
    identity: Identity,
    words: Vec<&'static str>,
}

impl Shape {
    pub fn functions(&self) -> impl Iterator<Item = Function> {
        self.functions.trim().lines().map(|line| {
            let words = Vec::from_iter(line.split_whitespace());
            let (vendor, device) = words[1].split_once(':').unwrap();
            let (vendor, device, class) =
                (hex(vendor) as u16, hex(device) as u16, hex(words[2]) as u32);
            let identity = Identity { vendor, device, class, ..Identity::default() };
            Function { address: words[0].parse().unwrap(), identity, words }
        })
    }

    /// What its board file would give.
    pub fn lines(&self) -> Vec<PciLine> {
        let line = |function: Function| {
            let Identity { vendor, device, .. } = function.identity;
            let irq = function.value("gsi")?.parse().unwrap();
            Some(PciLine { address: function.address, vendor, device, irq })
        };
        self.functions().filter_map(line).collect()
    }

    pub fn hardware(&self) -> FakeHardware {
        let mut hardware = board(self.functions().map(|it| (it.address, it.config())));
        for Function { address, .. } in self.functions().filter(|it| it.words.contains(&"acs")) {
            hardware.extended.extend([((address, 0x100), 0x1_000d), ((address, 0x104), 0x1f)]);
            hardware.extended_controls.push((address, 0x106));
        }
        let ram = [0..0xa_0000, 0x10_0000..self.low_ram_end];
        let ram = ram.map(|range| HostPhys::new(range.start)..HostPhys::new(range.end));
        FakeHardware { is_real_board: true, ram: Some(ram), ecam: Some(self.ecam), ..hardware }
    }
}

impl Function {
    fn value(&self, key: &str) -> Option<&'static str> {
        self.words.iter().find_map(|word| word.strip_prefix(key)?.strip_prefix('='))
    }

    fn range(&self, key: &str) -> Option<(u64, u64)> {
        let (start, size) = self.value(key)?.split_once('+').unwrap();
        Some((hex(start), size.parse::<Size>().unwrap().0))
    }

    /// The number, address and size of each.
    pub fn bars(&self) -> impl Iterator<Item = (usize, u64, u64)> {
        let bar = |index| self.range(&format!("bar{index}")).map(|(at, size)| (index, at, size));
        (0..pci::BAR_COUNT).filter_map(bar)
    }

    fn config(&self) -> ConfigSpace {
        let mut config = ConfigSpace::new(self.identity);
        config.define(pci::HEADER_TYPE, Width::Byte, pci::MULTI_FUNCTION, 0);
        for (index, address, size) in self.bars() {
            let kind = if address >> 32 == 0 { BarKind::Memory32 } else { BarKind::Memory64 };
            config.add_bar(index, Bar::new(kind, size));
            config.place_bar(index, address);
        }
        if let Some(pin) = self.value("pin") {
            let pin = u32::from(pin.as_bytes()[0] - b'A') + 1;
            config.define(pci::INTERRUPT_LINE, Width::Word, pin << 8 | PIC_IRQ, 0xff);
        }
        if self.words.contains(&"msi") {
            let at = config.add_capability(capability::MSI, &[0; 22]);
            MsiCapability::new(at, 0x80).define(&mut config);
        }
        for (kind, port_type) in [("root", 4), ("upstream", 5), ("downstream", 6)] {
            if let Some(bus) = self.value(kind) {
                self.make_port(&mut config, port_type, hex(bus) as u32);
            }
        }
        config
    }

    fn make_port(&self, config: &mut ConfigSpace, port_type: u8, bus: u32) {
        config.add_capability(capability::EXPRESS, &[port_type << 4, 0]);
        config.define(pci::HEADER_TYPE, Width::Byte, pci::MULTI_FUNCTION | bridge::HEADER_TYPE, 0);
        config.define(bridge::SECONDARY_BUS, Width::Byte, bus, 0);
        if let Some((start, size)) = self.range("window") {
            let window = start >> 16 | (start + size - 1) & 0xfff0_0000;
            config.define(bridge::MEMORY_WINDOW, Width::Dword, window as u32, 0);
        }
    }
}

fn hex(text: &str) -> u64 {
    u64::from_str_radix(text, 16).unwrap()
}
