//! The ACPI tables that describe the physical machine (ACPI 6.5, section 5.2).
//!
//! Only the MADT is required. A defect in any other table loses only that table, and is
//! named in [`Acpi::warnings`].

pub mod dmar;
mod fadt;
pub mod ivrs;
mod madt;
mod tables;

use alloc::vec::Vec;
use core::fmt;
use core::ops::RangeInclusive;

use bulkhead_devices::{Space, Width};
pub use fadt::{Events, Fadt, PmTimer};
pub use madt::{IoApic, IsaLine, Madt};
pub use tables::{Tables, find_rsdp};

use crate::FirmwareMemory;
use crate::bytes::Fields;
use crate::serial::Location;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signature(pub [u8; 4]);

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.0 {
            b"APIC" => f.write_str("MADT"),
            b"FACP" => f.write_str("FADT"),
            other => write!(f, "{}", other.escape_ascii()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Defect {
    #[error("is missing")]
    Missing,
    #[error("lies at {0:#x}, which cannot be read")]
    Unreadable(u64),
    #[error("lists a table at {0:#x}, which cannot be read")]
    DanglingEntry(u64),
    #[error("has the signature {0}")]
    WrongSignature(Signature),
    #[error("has an impossible length of {0} bytes")]
    Length(usize),
    #[error("has a wrong checksum: its bytes add up to {0:#04x}")]
    Checksum(u8),
    #[error("has an entry at offset {offset} with an impossible length of {length} bytes")]
    EntryLength { offset: usize, length: usize },
    #[error("lists no enabled CPU")]
    NoCpu,
    #[error("lists APIC ID {0} more than once")]
    DuplicateCpu(u32),
    #[error("lists the IOAPIC at {0:#x} more than once")]
    DuplicateIoApic(u64),
    #[error("does not say how to power off: there is no plain _S5 package")]
    NoSoftOff,
    #[error("gives no usable address")]
    NoAddress,
    #[error("names a serial port of type {0:#x}, which is not like a 16550")]
    SerialType(u8),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("ACPI: the {table} {defect}")]
pub struct Error {
    pub table: Signature,
    pub defect: Defect,
}

impl Defect {
    fn of(self, table: &[u8; 4]) -> Error {
        Error { table: Signature(*table), defect: self }
    }
}

/// A register that a generic address structure points to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Register {
    pub space: Space,
    pub address: u64,
    pub width: Width,
}

impl Register {
    pub const fn port(port: u16, width: Width) -> Self {
        Self { space: Space::Port, address: port as u64, width }
    }

    fn at(table: &[u8], offset: usize, width: Width) -> Option<Self> {
        const IN_MEMORY: u8 = 0;
        const ON_PORTS: u8 = 1;
        match (table.u8_at(offset), table.u64_at(offset + 4)) {
            (_, 0) => None,
            (IN_MEMORY, address) => Some(Self { space: Space::Mmio, address, width }),
            (ON_PORTS, port) => Some(Self::port(port.try_into().ok()?, width)),
            _ => None,
        }
    }
}

/// A window of memory-mapped PCI configuration space. `base` is where bus 0 would be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ecam {
    pub base: u64,
    pub segment: u16,
    pub buses: RangeInclusive<u8>,
}

#[derive(Debug, Default)]
pub struct Acpi<'a> {
    pub tables: Tables<'a>,
    pub madt: Madt,
    pub fadt: Fadt,
    pub hpet: Option<u64>,
    pub ecam: Vec<Ecam>,
    /// The serial port that firmware used as its console.
    pub console: Option<Location>,
    /// That port's clock, which newer tables give.
    pub console_clock_hz: Option<u32>,
    /// The DMAR asks that x2APIC mode be left off.
    pub x2apic_opt_out: bool,
    /// Defects that the hypervisor can run with.
    pub warnings: Vec<Error>,
    /// Defects that it cannot.
    pub errors: Vec<Error>,
}

impl<'a> Acpi<'a> {
    /// Reads all that can be read from the root pointer `rsdp`.
    pub fn read(memory: &impl FirmwareMemory<'a>, rsdp: Option<&[u8]>) -> Self {
        let mut acpi = Self::default();
        let warnings = &mut acpi.warnings;
        match Tables::read(memory, rsdp, warnings) {
            Ok(tables) => acpi.tables = tables,
            Err(error) => {
                acpi.errors.push(error);
                return acpi;
            }
        }
        match Madt::read(&acpi.tables, warnings) {
            Ok(madt) => acpi.madt = madt,
            Err(error) => acpi.errors.push(error),
        }
        acpi.fadt = Fadt::read(memory, &acpi.tables, warnings);
        acpi.hpet = acpi.optional(b"HPET", hpet);
        acpi.ecam = acpi.optional(b"MCFG", mcfg).unwrap_or_default();
        acpi.console = acpi.optional(b"SPCR", spcr);
        acpi.console_clock_hz = acpi.tables.find(b"SPCR").and_then(spcr_clock);
        acpi.x2apic_opt_out = acpi.tables.find(b"DMAR").is_some_and(dmar::opts_out_of_x2apic);
        acpi
    }

    fn optional<T>(&mut self, name: &[u8; 4], parse: fn(&[u8]) -> Result<T, Defect>) -> Option<T> {
        let parsed = parse(self.tables.find(name)?);
        let warn = |defect: Defect| self.warnings.push(defect.of(name));
        parsed.map_err(warn).ok()
    }
}

fn hpet(table: &[u8]) -> Result<u64, Defect> {
    const ADDRESS: usize = 40;
    match Register::at(table, ADDRESS, Width::Qword) {
        Some(Register { space: Space::Mmio, address, .. }) if address % 8 == 0 => Ok(address),
        _ => Err(Defect::NoAddress),
    }
}

fn mcfg(table: &[u8]) -> Result<Vec<Ecam>, Defect> {
    const FIRST_ENTRY: usize = 44;
    const ENTRY_SIZE: usize = 16;
    let entries = table.get(FIRST_ENTRY..);
    let entries = entries.filter(|entries| entries.len() % ENTRY_SIZE == 0);
    let entries = entries.ok_or(Defect::Length(table.len()))?;
    let window = |entry: &[u8]| {
        let (base, buses) = (entry.u64_at(0), entry.u8_at(10)..=entry.u8_at(11));
        if base == 0 || base >= crate::memory_map::ADDRESS_LIMIT || buses.is_empty() {
            return Err(Defect::NoAddress);
        }
        let segment = entry.u16_at(8);
        Ok(Ecam { base, segment, buses })
    };
    entries.chunks_exact(ENTRY_SIZE).map(window).collect()
}

fn spcr(table: &[u8]) -> Result<Location, Defect> {
    const INTERFACE_TYPE: usize = 36;
    const ADDRESS: usize = 40;
    const ACCESS_SIZE: usize = ADDRESS + 3;
    const ACCESS_32_BITS: u8 = 3;
    /// A full 16550, a 16450, and a 16550 whose access width the address gives.
    const COMPATIBLE: [u8; 3] = [0x00, 0x01, 0x12];

    let interface = table.u8_at(INTERFACE_TYPE);
    if !COMPATIBLE.contains(&interface) {
        return Err(Defect::SerialType(interface));
    }
    let is_wide = table.u8_at(ACCESS_SIZE) == ACCESS_32_BITS;
    let stride = if is_wide { 4 } else { 1 };
    let Register { space, address, .. } =
        Register::at(table, ADDRESS, Width::Byte).ok_or(Defect::NoAddress)?;
    Ok(match space {
        Space::Port => Location::Port(address as u16),
        Space::Mmio => Location::Mmio { address, stride },
    })
}

fn spcr_clock(table: &[u8]) -> Option<u32> {
    const REVISION: usize = 8;
    const CLOCK: usize = 76;
    Some(table.u32_at(CLOCK)).filter(|&hz| hz != 0 && table.u8_at(REVISION) >= 3)
}
