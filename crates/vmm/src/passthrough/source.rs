//! The three kinds of physical interrupt source, behind one way to aim and mask them.

use core::fmt;

use bulkhead_devices::pci::{MsiCapability, Msix};
use bulkhead_devices::{Msi, Space, Width};
use bulkhead_scenario::Bdf;

use super::{Aim, Hardware, Line};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Line(Line),
    Msi {
        function: Bdf,
        capability: MsiCapability,
    },
    Msix {
        function: Bdf,
        vector: u16,
        /// The physical address of the table.
        table: u64,
    },
}

impl Source {
    pub fn function(self) -> Option<Bdf> {
        match self {
            Self::Line(_) => None,
            Self::Msi { function, .. } | Self::Msix { function, .. } => Some(function),
        }
    }

    pub fn is_level_triggered(self) -> bool {
        matches!(self, Self::Line(line) if line.level_triggered)
    }

    /// Whether an interrupt that comes while the source is masked is sent when it is unmasked.
    pub fn remembers(self) -> bool {
        self.is_level_triggered() || matches!(self, Self::Msix { .. })
    }

    /// A number that no other source has: a line's GSI, or else the function and its vector.
    pub fn number(self) -> u64 {
        let message = |kind: u64, at: Bdf, vector: u16| {
            kind << 32 | u64::from(at.0) << 16 | u64::from(vector)
        };
        match self {
            Self::Line(line) => line.gsi.into(),
            Self::Msi { function, .. } => message(1, function, 0),
            Self::Msix { function, vector, .. } => message(2, function, vector),
        }
    }

    /// Sets the message of a source that is masked.
    pub fn program(self, hardware: &dyn Hardware, aim: Aim, message: Msi) {
        let (low, high) = (message.address as u32, (message.address >> 32) as u32);
        match self {
            Self::Line(line) => hardware.route_line(line, Some((aim, message))),
            Self::Msi { function, capability } => {
                let write = |offset, width, value| {
                    hardware.write_config(function, offset, width, value);
                };
                write(capability.address(), Width::Dword, low);
                (capability.upper_address()).inspect(|&offset| write(offset, Width::Dword, high));
                write(capability.data(), Width::Word, message.data);
                (capability.mask()).inspect(|&offset| write(offset, Width::Dword, 0));
            }
            Self::Msix { vector, table, .. } => {
                for (dword, value) in (0..).zip([low, high, message.data]) {
                    let address = entry_dword(table, vector, dword);
                    hardware.write(Space::Mmio, address, Width::Dword, value.into());
                }
            }
        }
    }

    pub fn turn_off(self, hardware: &dyn Hardware) {
        match self {
            Self::Line(line) => hardware.route_line(line, None),
            _ => self.mask(hardware, true),
        }
    }

    pub fn mask(self, hardware: &dyn Hardware, masked: bool) {
        match self {
            Self::Line(line) => hardware.mask_line(line, masked),
            Self::Msi { function, capability } => {
                let control = u32::from(!masked) * MsiCapability::ENABLE;
                hardware.write_config(function, capability.control(), Width::Word, control);
            }
            Self::Msix { vector, table, .. } => {
                const CONTROL: u64 = 3;
                let (address, bit) = (entry_dword(table, vector, CONTROL), Msix::VECTOR_MASKED);
                // Some devices keep other things in the reserved bits.
                let others = hardware.read(Space::Mmio, address, Width::Dword) as u32 & !bit;
                let control = others | (u32::from(masked) * bit);
                hardware.write(Space::Mmio, address, Width::Dword, control.into());
            }
        }
    }
}

fn entry_dword(table: u64, vector: u16, dword: u64) -> u64 {
    table + u64::from(vector) * Msix::ENTRY_SIZE + 4 * dword
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Line(line) => write!(f, "line {}", line.gsi),
            Self::Msi { function, .. } => write!(f, "{function} MSI"),
            Self::Msix { function, vector, .. } => write!(f, "{function} MSI-X {vector}"),
        }
    }
}
