//! The three kinds of physical interrupt source, behind one way to program and mask them.

use core::fmt;

use bulkhead_devices::pci::{MsiCapability, Msix};
use bulkhead_hal::{Hardware, IoRegion, IrqTarget, Line};
use bulkhead_types::{Msi, Width};

use crate::physical::Physical;

/// Where a function has its MSI-X table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct MsixTable {
    pub bar: usize,
    pub offset: u64,
}

impl MsixTable {
    const ADDRESS: u64 = 0;
    const UPPER_ADDRESS: u64 = 4;
    const DATA: u64 = 8;
    const VECTOR_CONTROL: u64 = 12;

    /// The BAR's registers, and the offset of a vector's entry in them.
    fn entry(self, function: &Physical, vector: u16) -> Option<(&'static IoRegion, u64)> {
        let region = function.bar(self.bar)?.registers?.region();
        Some((region, self.offset + u64::from(vector) * Msix::ENTRY_SIZE))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Line(Line),
    Msi { function: &'static Physical, capability: MsiCapability },
    Msix { function: &'static Physical, vector: u16, table: MsixTable },
}

impl Source {
    pub fn function(self) -> Option<&'static Physical> {
        match self {
            Self::Line(_) => None,
            Self::Msi { function, .. } | Self::Msix { function, .. } => Some(function),
        }
    }

    pub fn is_level_triggered(self) -> bool {
        matches!(self, Self::Line(line) if line.level_triggered)
    }

    /// Whether an interrupt that comes while the source is masked is sent when it is unmasked.
    pub fn latches_while_masked(self) -> bool {
        self.is_level_triggered() || matches!(self, Self::Msix { .. })
    }

    /// A number that no other source has: a line's GSI, or else the function and its vector.
    pub fn number(self) -> u64 {
        let message = |kind: u64, function: &Physical, vector: u16| {
            kind << 32 | u64::from(function.address.0) << 16 | u64::from(vector)
        };
        match self {
            Self::Line(line) => line.gsi.into(),
            Self::Msi { function, .. } => message(1, function, 0),
            Self::Msix { function, vector, .. } => message(2, function, vector),
        }
    }

    /// Sets the message of a source that is masked.
    pub fn program(self, hardware: &dyn Hardware, target: IrqTarget, message: Msi) {
        let (low, high) = (message.address as u32, (message.address >> 32) as u32);
        match self {
            Self::Line(line) => hardware.route_line(line, Some((target, message))),
            Self::Msi { function, capability } => {
                function.write(capability.address(), Width::Dword, low);
                if let Some(offset) = capability.upper_address() {
                    function.write(offset, Width::Dword, high);
                }
                function.write(capability.data(), Width::Word, message.data);
                if let Some(offset) = capability.mask() {
                    function.write(offset, Width::Dword, 0);
                }
            }
            Self::Msix { function, vector, table } => {
                let Some((region, entry)) = table.entry(function, vector) else { return };
                region.write(entry + MsixTable::ADDRESS, Width::Dword, low.into());
                region.write(entry + MsixTable::UPPER_ADDRESS, Width::Dword, high.into());
                region.write(entry + MsixTable::DATA, Width::Dword, message.data.into());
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
                let control = if masked { 0 } else { MsiCapability::ENABLE };
                function.write(capability.control(), Width::Word, control);
            }
            Self::Msix { function, vector, table } => {
                let Some((region, entry)) = table.entry(function, vector) else { return };
                let (control, bit) =
                    (entry + MsixTable::VECTOR_CONTROL, u64::from(Msix::VECTOR_MASKED));
                // Some devices keep other things in the reserved bits.
                let others = region.read(control, Width::Dword) & !bit;
                region.write(control, Width::Dword, if masked { others | bit } else { others });
            }
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Line(line) => write!(f, "line {}", line.gsi),
            Self::Msi { function, .. } => write!(f, "{} MSI", function.address),
            Self::Msix { function, vector, .. } => write!(f, "{} MSI-X {vector}", function.address),
        }
    }
}
