//! The `[vm.passthrough]` tables: parts of the board that one VM owns.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::{Bdf, Size};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Passthrough {
    /// PCI functions. They disappear from the Service VM.
    pub pci: Vec<PciPassthrough>,
    /// Ranges of device registers, in whole pages.
    pub mmio: Vec<MmioPassthrough>,
    /// Ranges of I/O ports, which the guest sees at the same numbers.
    pub ports: Vec<PortPassthrough>,
    /// Interrupt lines of the board's IOAPICs.
    #[serde(rename = "interrupt")]
    pub interrupts: Vec<InterruptPassthrough>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct PciPassthrough {
    /// The function's address on the board, as `lspci` shows it.
    pub address: Bdf,
    /// Its PCI address in the guest. A free one is chosen when absent.
    pub slot: Option<Bdf>,
    /// The board's interrupt line (GSI) for its INTx pin. It is copied from the board file for
    /// a device without MSI.
    pub irq: Option<u32>,
    /// Accepts that, where no IOMMU covers it, this device can read and write every VM's memory.
    #[serde(default)]
    pub accept_dma_without_iommu: bool,
    /// How it is reset between owners. When absent: the most thorough way that is known to work.
    pub reset: Option<ResetMethod>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum ResetMethod {
    /// A function-level reset.
    Flr,
    /// A reset of its bus, on which it must be alone.
    Bus,
    /// A passage through the power state D3.
    D3,
    /// It only loses its DMA and interrupts, and keeps its state.
    None,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct PciLine {
    /// The function's address on the board.
    pub address: Bdf,
    /// Its vendor ID. Another function at that address may use another pin, and gets no line.
    pub vendor: u16,
    /// Its device ID.
    pub device: u16,
    /// The interrupt line (GSI) of its INTx pin.
    pub irq: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct MmioPassthrough {
    /// The physical address on the board.
    pub address: u64,
    /// The length of the range.
    pub size: Size,
    /// Where the guest sees it, if not at the same address.
    pub guest_address: Option<u64>,
}

impl MmioPassthrough {
    pub fn guest_address(&self) -> u64 {
        self.guest_address.unwrap_or(self.address)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct PortPassthrough {
    /// The first port.
    pub port: u16,
    /// The number of ports.
    pub count: u16,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct InterruptPassthrough {
    /// The line's number on the board (its GSI).
    pub irq: u32,
    /// The pin of the guest's IOAPIC, if not the same number.
    pub guest_irq: Option<u32>,
    /// The line is level-triggered, as PCI lines are, and not edge-triggered.
    #[serde(default)]
    pub level: bool,
    /// The line is active when low.
    #[serde(default)]
    pub active_low: bool,
}

impl InterruptPassthrough {
    pub fn guest_irq(&self) -> u32 {
        self.guest_irq.unwrap_or(self.irq)
    }
}
