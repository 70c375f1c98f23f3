//! The `[emulator]` table: the board that `bulkhead run` emulates.

use alloc::{string::String, vec::Vec};

use serde::{Deserialize, Serialize};

use crate::{Bdf, Size};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Emulator {
    /// The number of CPUs, if not just those that the scenario needs.
    pub cpus: Option<usize>,
    /// The RAM, if not what the scenario needs.
    pub memory: Option<Size>,
    /// Adds an IOMMU with interrupt remapping.
    pub iommu: bool,
    /// Whose IOMMU that is; "vt-d" when absent.
    pub iommu_kind: Option<IommuKind>,
    /// PCI devices of the emulated board.
    #[serde(rename = "device")]
    pub devices: Vec<EmulatedDevice>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct EmulatedDevice {
    /// What the device is.
    #[serde(rename = "type")]
    pub kind: EmulatedKind,
    /// Its PCI address on the board.
    pub address: Bdf,
    /// For a disk: its image, relative to the scenario. When absent, a blank temporary one.
    pub file: Option<String>,
    /// For a disk: the size of the blank image.
    pub size: Option<Size>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum EmulatedKind {
    /// An NVMe disk.
    #[default]
    Nvme,
    /// An Intel network card.
    E1000e,
    /// QEMU's teaching device, which does DMA and raises interrupts on request.
    Edu,
    /// A virtio disk.
    VirtioBlk,
    /// A virtio network card.
    VirtioNet,
    /// A 16550 on PCI.
    PciSerial,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum IommuKind {
    /// Intel VT-d.
    #[default]
    VtD,
    /// AMD-Vi.
    AmdVi,
}
