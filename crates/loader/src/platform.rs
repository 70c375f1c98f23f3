//! The devices of a VM, as far as its ACPI tables tell of them.

use alloc::{vec, vec::Vec};
use core::ops::Range;

use bulkhead_abi::power::{CState, PState};
use bulkhead_devices::pci::BarAllocator;
use bulkhead_types::screen::VideoMode;

use crate::layout::{ECAM_BASE, PCI_HIGH_MEMORY, PCI_MEMORY, PCI_PORTS};

/// What varies between VMs. All have an IOAPIC, PICs, a PIT, an RTC and the ACPI power registers.
#[derive(Clone, Debug, Default)]
pub struct Platform {
    /// The one that boots comes first.
    pub cpus: Vec<Cpu>,
    pub serial_ports: Vec<SerialPort>,
    pub pci: Option<PciRoot>,
    /// Where it has SGX's enclave page cache.
    pub epc: Option<Range<u64>>,
    /// The screen that it finds set up. Only Linux is told.
    pub video_mode: Option<VideoMode>,
}

impl Platform {
    pub(crate) fn ecam(&self) -> Option<Ecam> {
        self.pci.as_ref()?.ecam
    }
}

#[derive(Clone, Debug, Default)]
pub struct Cpu {
    /// The ACPI processor UID. In the Service VM it is the number of the physical CPU, which is how
    /// the device model finds the APIC ID that a vCPU will have.
    pub uid: u8,
    pub apic_id: u32,
    /// Listed, but not for this VM to start.
    pub absent: bool,
    pub p_states: Vec<PState>,
    pub c_states: Vec<CState>,
}

impl Cpu {
    pub fn new(uid: u8, apic_id: u32) -> Self {
        Self { uid, apic_id, ..Self::default() }
    }
}

/// A 16550A on the ISA bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SerialPort {
    pub port: u16,
    pub irq: u8,
}

impl SerialPort {
    pub const COM1: Self = Self { port: 0x3f8, irq: 4 };
}

#[derive(Clone, Debug, Default)]
pub struct PciRoot {
    pub ecam: Option<Ecam>,
    pub memory_windows: Vec<Range<u64>>,
    /// They may end at 0x1_0000.
    pub io_windows: Vec<Range<u32>>,
    pub intx: Vec<IntxRoute>,
    /// The buses other than 0, by rising number.
    pub buses: Vec<PciBus>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PciBus {
    pub number: u8,
    pub above: AboveBus,
    pub intx: Vec<IntxRoute>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AboveBus {
    /// A PCI-to-PCI bridge on a bus with a lower number.
    Bridge { bus: u8, slot: u8, function: u8 },
    /// A host bridge of its own. Its windows are no part of those of bus 0.
    Root { memory_windows: Vec<Range<u64>>, io_windows: Vec<Range<u32>> },
}

impl PciRoot {
    /// The windows of the standard layout, with one bus.
    pub fn standard(intx: Vec<IntxRoute>) -> Self {
        Self {
            ecam: Some(Ecam { base: ECAM_BASE, last_bus: 0 }),
            memory_windows: vec![PCI_MEMORY, PCI_HIGH_MEMORY],
            io_windows: vec![PCI_PORTS],
            intx,
            buses: Vec::new(),
        }
    }
}

/// Configuration space in memory, from bus 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ecam {
    pub base: u64,
    pub last_bus: u8,
}

impl Ecam {
    pub fn range(self) -> Range<u64> {
        const BUS_SIZE: u64 = 1 << 20;
        self.base..self.base.saturating_add((u64::from(self.last_bus) + 1) * BUS_SIZE)
    }
}

/// Where an interrupt pin of a slot goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IntxRoute {
    pub slot: u8,
    /// 0 is INTA.
    pub pin: u8,
    pub gsi: u32,
}

/// Who gives BARs their first addresses in the standard layout's PCI windows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BarPlacer {
    /// The hypervisor, in a VM that has no device model.
    Alone,
    /// In a post-launched VM, the device model has the lower half of each window.
    DeviceModel,
    /// The hypervisor has the upper half.
    BesideDeviceModel,
}

impl BarPlacer {
    pub fn allocator(self) -> BarAllocator {
        let share = |window: Range<u64>| {
            let middle = window.start.midpoint(window.end);
            match self {
                Self::Alone => window,
                Self::DeviceModel => window.start..middle,
                Self::BesideDeviceModel => middle..window.end,
            }
        };
        BarAllocator {
            ports: share(PCI_PORTS.start.into()..PCI_PORTS.end.into()),
            low: share(PCI_MEMORY),
            high: share(PCI_HIGH_MEMORY),
        }
    }
}
