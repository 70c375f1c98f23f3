//! The FADT: the PM timer, the power button, and how to power the machine off and reset it.

use alloc::vec::Vec;

use bulkhead_devices::{IoRange, Width};

use super::tables::{HEADER_SIZE, load};
use super::{Defect, Error, Register, Tables};
use crate::FirmwareMemory;
use crate::bytes::Fields;

const NAME: &[u8; 4] = b"FACP";
const REVISION_1_SIZE: usize = 116;

const DSDT: usize = 40;
const SMI_COMMAND: usize = 48;
const ACPI_ENABLE: usize = 52;
const PM1_EVENT_LENGTH: usize = 88;
const GPE0_LENGTH: usize = 92;
const GPE1_LENGTH: usize = 93;
const CENTURY: usize = 108;
const FLAGS: usize = 112;
const RESET_REGISTER: usize = 116;
const RESET_VALUE: usize = 128;
const X_DSDT: usize = 140;
const SLEEP_CONTROL: usize = 244;
/// The offsets of a block's port number, and of the generic address that supersedes it.
const PM1A_EVENT: (usize, usize) = (56, 148);
const PM1B_EVENT: (usize, usize) = (60, 160);
const PM1A_CONTROL: (usize, usize) = (64, 172);
const PM1B_CONTROL: (usize, usize) = (68, 184);
const PM_TIMER: (usize, usize) = (76, 208);
const GPE0: (usize, usize) = (80, 220);
const GPE1: (usize, usize) = (84, 232);

/// The power button is a device that only AML describes, or there is none.
const NO_FIXED_POWER_BUTTON: u32 = 1 << 4;
const TIMER_HAS_32_BITS: u32 = 1 << 8;
const RESET_SUPPORTED: u32 = 1 << 10;
const HARDWARE_REDUCED: u32 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PmTimer {
    pub register: Register,
    pub bits: u32,
}

impl PmTimer {
    pub const HZ: u64 = 3_579_545;
}

/// A status register, and the register that enables its bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Events {
    pub status: Register,
    pub enable: Register,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fadt {
    pub pm_timer: Option<PmTimer>,
    /// The writes that enter the soft-off state.
    pub power_off: Vec<(Register, u16)>,
    pub reset: Option<(Register, u16)>,
    /// The write that takes the ACPI hardware over from firmware.
    pub acpi_enable: Option<(Register, u16)>,
    /// The CMOS register that holds the century.
    pub century: Option<u8>,
    /// PM1a_CNT. A hardware-reduced board has none of these three.
    pub control: Option<Register>,
    /// PM1a and PM1b.
    pub fixed_events: Vec<Events>,
    /// The general-purpose events, a byte at a time.
    pub gpes: Vec<Events>,
    /// The power button is one of the fixed events.
    pub has_power_button: bool,
}

impl Fadt {
    /// In a PM1 control register: the ACPI hardware is the system's, and not firmware's.
    pub const SCI_ENABLE: u16 = 1 << 0;
    /// In both registers of the fixed events.
    pub const POWER_BUTTON: u16 = 1 << 8;

    pub(super) fn read<'a>(
        memory: &impl FirmwareMemory<'a>,
        tables: &Tables<'a>,
        warnings: &mut Vec<Error>,
    ) -> Self {
        let table = tables.find(NAME);
        let Some(fadt) = table.filter(|table| table.len() >= REVISION_1_SIZE) else {
            let defect = table.map_or(Defect::Missing, |table| Defect::Length(table.len()));
            warnings.push(defect.of(NAME));
            return Self::default();
        };
        let has = |flag| fadt.u32_at(FLAGS) & flag != 0;
        let bits = if has(TIMER_HAS_32_BITS) { 32 } else { 24 };
        let reset =
            Register::at(fadt, RESET_REGISTER, Width::Byte).filter(|_| has(RESET_SUPPORTED));
        let smi_command = port(fadt, SMI_COMMAND, Width::Byte);
        let sleep_types = soft_off_types(memory, fadt, tables, warnings);
        let sleep_types = sleep_types.map_err(|error| warnings.push(error)).ok();
        Self {
            pm_timer: block(fadt, PM_TIMER, Width::Dword)
                .map(|register| PmTimer { register, bits }),
            power_off: sleep_types.map_or(Vec::new(), |types| power_off(fadt, types)),
            reset: reset.map(|register| (register, fadt.u8_at(RESET_VALUE).into())),
            acpi_enable: smi_command.map(|port| (port, fadt.u8_at(ACPI_ENABLE).into())),
            century: Some(fadt.u8_at(CENTURY)).filter(|&index| index != 0),
            ..Self::with_fixed_hardware(fadt)
        }
    }

    fn with_fixed_hardware(fadt: &[u8]) -> Self {
        let flags = fadt.u32_at(FLAGS);
        if flags & HARDWARE_REDUCED != 0 {
            return Self::default();
        }
        let pm1 = |offsets| events(fadt, offsets, PM1_EVENT_LENGTH, Width::Word).take(1);
        let fixed_events = Vec::from_iter(pm1(PM1A_EVENT).chain(pm1(PM1B_EVENT)));
        let gpe0 = events(fadt, GPE0, GPE0_LENGTH, Width::Byte);
        Self {
            control: block(fadt, PM1A_CONTROL, Width::Word),
            has_power_button: flags & NO_FIXED_POWER_BUTTON == 0 && !fixed_events.is_empty(),
            fixed_events,
            gpes: gpe0.chain(events(fadt, GPE1, GPE1_LENGTH, Width::Byte)).collect(),
            ..Self::default()
        }
    }

    /// The registers that put the whole machine to sleep, reset it or call its firmware.
    pub fn controls(&self) -> impl Iterator<Item = IoRange> {
        let writes = self.power_off.iter().chain(&self.reset).chain(&self.acpi_enable);
        writes.map(|(at, _)| IoRange::new(at.space, at.address, at.width as u64))
    }
}

fn port(fadt: &[u8], offset: usize, width: Width) -> Option<Register> {
    let port = u16::try_from(fadt.u32_at(offset)).ok()?;
    (port != 0).then_some(Register::port(port, width))
}

fn block(fadt: &[u8], (legacy, extended): (usize, usize), width: Width) -> Option<Register> {
    Register::at(fadt, extended, width).or(port(fadt, legacy, width))
}

/// The first half of a block is status registers, and the second their enable registers.
fn events(
    fadt: &[u8],
    offsets: (usize, usize),
    length: usize,
    width: Width,
) -> impl Iterator<Item = Events> + use<> {
    let half = u64::from(fadt.u8_at(length) / 2);
    block(fadt, offsets, width).into_iter().flat_map(move |first| {
        let at = move |offset| Register { address: first.address.wrapping_add(offset), ..first };
        (0..half / width as u64).map(move |index| {
            let offset = index * width as u64;
            Events { status: at(offset), enable: at(half + offset) }
        })
    })
}

fn power_off(fadt: &[u8], [type_a, type_b]: [u8; 2]) -> Vec<(Register, u16)> {
    /// The enable bit follows the three bits of the sleep type, in both kinds of register.
    const ENABLE: u8 = 1 << 3;
    if fadt.u32_at(FLAGS) & HARDWARE_REDUCED != 0 {
        let write = |register| (register, u16::from(type_a | ENABLE) << 2);
        return Vec::from_iter(Register::at(fadt, SLEEP_CONTROL, Width::Byte).map(write));
    }
    let write = |(offsets, sleep_type)| {
        let value = u16::from(sleep_type | ENABLE) << 10 | Fadt::SCI_ENABLE;
        Some((block(fadt, offsets, Width::Word)?, value))
    };
    let blocks = [(PM1A_CONTROL, type_a), (PM1B_CONTROL, type_b)];
    blocks.into_iter().filter_map(write).collect()
}

/// The sleep types of S5, which only the AML of the DSDT or an SSDT gives.
fn soft_off_types<'a>(
    memory: &impl FirmwareMemory<'a>,
    fadt: &[u8],
    tables: &Tables<'a>,
    warnings: &mut Vec<Error>,
) -> Result<[u8; 2], Error> {
    let address = match (fadt.u64_at(X_DSDT), fadt.u32_at(DSDT)) {
        (0, 0) => return Err(Defect::Missing.of(b"DSDT")),
        (0, address) => address.into(),
        (address, _) => address,
    };
    let dsdt = load(memory, address, Some(b"DSDT"), warnings)?;
    let ssdts = tables.iter().filter(|table| table.starts_with(b"SSDT"));
    let found = [dsdt].into_iter().chain(ssdts).find_map(|table| {
        let aml = &table[HEADER_SIZE..];
        (0..aml.len()).find_map(|offset| s5_package(&aml[offset..]))
    });
    found.ok_or(Defect::NoSoftOff.of(b"DSDT"))
}

/// Matches `_S5_, Package { a, b, .. }`. Firmware writes it as constants, so no interpreter is
/// needed.
fn s5_package(aml: &[u8]) -> Option<[u8; 2]> {
    let package = aml.strip_prefix(b"_S5_\x12")?;
    let length_bytes = 1 + usize::from(package.first()? >> 6);
    let (&count, elements) = package.get(length_bytes..)?.split_first()?;
    let (a, rest) = constant(elements)?;
    let b = if count > 1 { constant(rest)?.0 } else { a };
    Some([a & 0b111, b & 0b111])
}

/// The low byte of an AML integer, and what follows the integer.
fn constant(aml: &[u8]) -> Option<(u8, &[u8])> {
    const BYTE: u8 = 0x0a;
    const DOUBLE_WORD: u8 = 0x0c;
    match aml.split_first()? {
        (&zero_or_one @ (0 | 1), rest) => Some((zero_or_one, rest)),
        (&prefix @ BYTE..=DOUBLE_WORD, rest) => {
            Some((*rest.first()?, rest.get(1 << (prefix - BYTE)..)?))
        }
        _ => None,
    }
}
