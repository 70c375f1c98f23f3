//! What a board has: the file that `bulkhead inspect` writes.
//!
//! Every field may be left out. An empty list means "not known", and checks skip the
//! rules that need it.

use std::sync::LazyLock;
use std::{ops::Range, path::Path};

pub use bulkhead_scenario::IommuKind;
use bulkhead_scenario::{Bdf, PciFunction, Power, Scenario, Size};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Diagnostics, document::Document, schema, text, write};

/// The hardware of one machine.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Board {
    /// The version of this file's format: 1.
    pub version: u32,
    /// The board's maker and model.
    pub name: String,
    /// The processor's brand string.
    pub processor: String,
    /// Virtualization features, named as in `/proc/cpuinfo`: vmx, ept, svm, npt and so on.
    pub features: Vec<String>,
    /// How many classes of service can limit memory bandwidth; 0 if none can.
    pub bandwidth_classes: u32,
    /// What could not be read, and why.
    pub unread: Vec<String>,
    /// Logical CPUs. Scenarios name one by its place in this list, from 0.
    #[serde(rename = "cpu")]
    pub cpus: Vec<Cpu>,
    /// Usable RAM.
    pub ram: Vec<Ram>,
    /// The sections of SGX's enclave page cache.
    pub epc: Vec<Ram>,
    /// Caches of level 2 and above.
    #[serde(rename = "cache")]
    pub caches: Vec<Cache>,
    /// PCI functions of segment 0.
    pub pci: Vec<PciDevice>,
    /// DMA remapping units.
    #[serde(rename = "iommu")]
    pub iommus: Vec<Iommu>,
    /// Serial ports.
    pub serial: Vec<SerialPort>,
    /// Disks and their partitions.
    pub block: Vec<BlockDevice>,
    /// The CPUs' power states.
    pub power: Power,
}

impl Board {
    pub fn schema() -> &'static Value {
        static SCHEMA: LazyLock<Value> = LazyLock::new(schema::generate::<Board>);
        &SCHEMA
    }

    pub fn load(path: &Path) -> Result<Self, Diagnostics> {
        Self::parse(path, &text::read(path, text::LARGEST_TOML)?)
    }

    pub(crate) fn parse(path: &Path, text: &str) -> Result<Self, Diagnostics> {
        let mut document = Document::parse(path, text)?;
        let board = document.read(Self::schema())?;
        document.finish(Vec::new()).into_result().map(|_| board)
    }

    /// The board file's text, without the fields that have their default value.
    pub fn to_toml(&self) -> String {
        write::document(self, Self::schema()).to_string()
    }

    pub fn has(&self, feature: &str) -> bool {
        self.features.iter().any(|name| name == feature)
    }

    pub fn ram_ranges(&self) -> Vec<Range<u64>> {
        self.ram.iter().map(|ram| ram.start..ram.start.saturating_add(ram.size.0)).collect()
    }

    pub fn ram_bytes(&self) -> u64 {
        self.ram.iter().map(|range| range.size.0).fold(0, u64::saturating_add)
    }

    pub fn epc_bytes(&self) -> u64 {
        self.epc.iter().map(|section| section.size.0).fold(0, u64::saturating_add)
    }

    /// The other hyper-threads of `cpu`'s core.
    pub fn siblings(&self, cpu: usize) -> impl Iterator<Item = usize> {
        let core = |cpu: usize| self.cpus.get(cpu).and_then(|cpu| Some((cpu.package, cpu.core?)));
        (0..self.cpus.len())
            .filter(move |&other| other != cpu && core(cpu).is_some() && core(other) == core(cpu))
    }

    /// Addresses on bus 0 where a virtual device can sit among the real ones.
    pub fn free_slots(&self) -> impl Iterator<Item = Bdf> {
        (0x03..0x1f)
            .map(|device| Bdf::new(0, device, 0))
            .filter(|&slot| self.pci_device(slot).is_none())
    }

    /// Names a slot for each link of the Service VM that would land on a real device.
    pub(crate) fn keep_service_slots_free(&self, scenario: &mut Scenario) {
        let Some(service) = scenario.service_vm() else {
            return;
        };
        let functions = scenario.pci_functions(service);
        let mut free =
            self.free_slots().filter(|slot| functions.iter().all(|(taken, _)| taken != slot));
        if functions.iter().all(|(slot, _)| self.pci_device(*slot).is_none()) {
            return;
        }
        for &(chosen, function) in &functions {
            let slot = match function {
                PciFunction::SharedMemory { region, peer } => {
                    &mut scenario.shared_memory[region].peers[peer].slot
                }
                PciFunction::SerialLink { link, end } => {
                    &mut scenario.serial_links[link].ends[end].slot
                }
                PciFunction::Passthrough(_) | PciFunction::Virtio(_) => continue,
            };
            *slot = slot.or_else(|| {
                if self.pci_device(chosen).is_some() { free.next() } else { Some(chosen) }
            });
        }
    }

    pub fn pci_device(&self, address: Bdf) -> Option<&PciDevice> {
        self.pci.iter().find(|device| device.address == address)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Cpu {
    /// The ID of its local APIC.
    pub apic_id: Option<u32>,
    /// Its socket.
    pub package: u32,
    /// Its core in that socket; hyper-threads have the same one. Absent if not known.
    pub core: Option<u32>,
    /// Its kind of core, on processors that have two.
    pub core_type: Option<CoreType>,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum CoreType {
    /// A large, fast core.
    Performance,
    /// A small, frugal core.
    Efficiency,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ram {
    /// The first physical address.
    pub start: u64,
    /// The length of the range.
    pub size: Size,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Cache {
    /// 2 for an L2 cache, 3 for an L3.
    pub level: u8,
    /// Its capacity.
    pub size: Size,
    /// Its associativity.
    pub ways: u32,
    /// The CPUs that share it.
    pub cpus: Vec<usize>,
    /// The width of its allocation masks; 0 if it cannot be divided.
    pub mask_bits: u32,
    /// How many classes of service it offers.
    pub classes: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PciDevice {
    /// Its bus, device and function.
    pub address: Bdf,
    /// What it is, for people.
    pub name: String,
    /// The vendor ID.
    pub vendor: u16,
    /// The device ID.
    pub device: u16,
    /// Class, subclass and programming interface, a byte each.
    pub class: u32,
    /// The interrupt line (GSI) of its INTx pin.
    pub irq: Option<u32>,
    /// It can send MSIs.
    pub msi: bool,
    /// It can send MSI-X interrupts.
    pub msix: bool,
    /// The IOMMU cannot tell functions of one group apart.
    pub iommu_group: Option<u32>,
    /// Its address ranges.
    pub bars: Vec<Bar>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Bar {
    /// Its number, from 0 to 5.
    pub index: u8,
    /// It holds I/O ports, and not memory.
    pub io: bool,
    /// Where firmware put it.
    pub address: u64,
    /// Its length.
    pub size: Size,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Iommu {
    /// Who designed it.
    pub kind: IommuKind,
    /// The physical address of its registers.
    pub address: u64,
    /// It covers every device that no other unit lists.
    pub covers_rest: bool,
    /// The devices that it lists, with those behind listed bridges.
    pub devices: Vec<Bdf>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SerialPort {
    /// Its name under Linux.
    pub name: String,
    /// Its first I/O port.
    pub port: Option<u16>,
    /// Its physical address, if it has no port.
    pub mmio: Option<u64>,
    /// The PCI function that it belongs to.
    pub pci: Option<Bdf>,
    /// Its interrupt line.
    pub irq: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct BlockDevice {
    /// Its name under Linux.
    pub name: String,
    /// Its capacity.
    pub size: Option<Size>,
    /// The PCI function that it is attached to.
    pub pci: Option<Bdf>,
}
