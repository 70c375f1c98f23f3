//! A guest's ACPI tables. They all lie in the BIOS area, so they cost it no RAM.

mod dsdt;
mod madt;
mod pci;
mod processor;

use alloc::{vec, vec::Vec};

use acpi_tables::fadt::{FADTBuilder, Flags};
use acpi_tables::gas::{AccessSize, AddressSpace, GAS};
use acpi_tables::{Aml, Checksum, facs::FACS, mcfg::MCFG, rsdp::Rsdp, sdt::Sdt};
use bulkhead_devices::{AcpiPm, ResetPorts, rtc};
use zerocopy::IntoBytes;

use crate::layout::FIRMWARE;
use crate::{Chunk, Error, Platform, fields};

const OEM_ID: [u8; 6] = *b"BULKHD";
const TABLE_ID: [u8; 8] = *b"BULKHEAD";
const OEM_REVISION: u32 = 1;
const HEADER_SIZE: u32 = 36;
/// The FACS needs it, and the others do not mind.
const ALIGNMENT: usize = 64;

/// In the last 64 KiB, which is all that some kernels search.
pub const RSDP_ADDRESS: u64 = FIRMWARE.end - 0x200;
const RSDT_ADDRESS: u64 = RSDP_ADDRESS + 0x40;
const XSDT_ADDRESS: u64 = RSDP_ADDRESS + 0x80;
pub const RSDP_1_SIZE: usize = 20;

/// The IA-PC boot flags. The one that would announce an 8042 stays clear.
const LEGACY_DEVICES: u16 = 1 << 0;
const NO_VGA: u16 = 1 << 2;
/// Latencies from these up say that the FADT offers no C2 and no C3.
const NO_C2_LATENCY: u16 = 101;
const NO_C3_LATENCY: u16 = 1001;

pub fn tables(platform: &Platform) -> Result<Vec<Chunk<'static>>, Error> {
    let mut area = Vec::new();
    let mut add = |table: &dyn Aml| {
        area.resize(area.len().next_multiple_of(ALIGNMENT), 0);
        let address = FIRMWARE.start + area.len() as u64;
        table.to_aml_bytes(&mut area);
        address
    };
    let facs = add(&FACS::new());
    let dsdt = add(&table(*b"DSDT", 2, &dsdt::body(platform)?));
    let mut listed = vec![
        add(&fadt(facs as u32, dsdt as u32, platform).finalize()),
        add(&table(*b"APIC", 5, &madt::body(&platform.cpus))),
    ];
    if let Some(ecam) = platform.ecam() {
        let mut mcfg = MCFG::new(OEM_ID, TABLE_ID, OEM_REVISION);
        mcfg.add_ecam(ecam.base, 0, 0, ecam.last_bus);
        listed.push(add(&mcfg));
    }
    let room = (RSDP_ADDRESS - FIRMWARE.start) as usize;
    Error::check_count("bytes of ACPI tables", area.len(), room)?;

    let narrow: Vec<u32> = listed.iter().map(|&address| address as u32).collect();
    let chunks = [
        (FIRMWARE.start, area),
        (RSDP_ADDRESS, rsdp()),
        (RSDT_ADDRESS, encode(&table(*b"RSDT", 1, narrow.as_bytes()))),
        (XSDT_ADDRESS, encode(&table(*b"XSDT", 1, listed.as_bytes()))),
    ];
    Ok(chunks.map(|(address, bytes)| Chunk { address, bytes: bytes.into() }).into())
}

/// It names the RSDT too, for kernels that know no XSDT.
pub fn rsdp() -> Vec<u8> {
    const CHECKSUM: usize = 8;
    const RSDT: usize = 16;
    let mut bytes = encode(&Rsdp::new(OEM_ID, XSDT_ADDRESS));
    fields::write(&mut bytes, RSDT, RSDT_ADDRESS as u32);
    // Once the first part sums to zero again, so does the whole.
    let mut sum = Checksum::default();
    sum.append(&bytes[..RSDP_1_SIZE]);
    bytes[CHECKSUM] = bytes[CHECKSUM].wrapping_add(sum.value());
    bytes
}

/// It has no SMI command port, which says that the machine is always in ACPI mode.
fn fadt(facs: u32, dsdt: u32, platform: &Platform) -> FADTBuilder {
    let mut fadt = FADTBuilder::new(OEM_ID, TABLE_ID, OEM_REVISION)
        .firmware_ctrl_32(facs)
        .dsdt_32(dsdt)
        .flag(Flags::Wbinvd)
        .flag(Flags::ProcC1)
        .flag(Flags::SlpButton)
        .flag(Flags::FixRtc)
        .flag(Flags::TmrValExt)
        .flag(Flags::ResetRegSup);
    let port = |number: u16| u32::from(number).into();
    fadt.sci_int = u16::from(AcpiPm::SCI_LINE).into();
    (fadt.pm1a_evt_blk, fadt.pm1_evt_len) = (port(AcpiPm::EVENT_PORT), 4);
    (fadt.pm1a_cnt_blk, fadt.pm1_cnt_len) = (port(AcpiPm::CONTROL_PORT), 2);
    (fadt.pm_tmr_blk, fadt.pm_tmr_len) = (port(AcpiPm::TIMER_PORT), 4);
    fadt.p_lvl2_lat = NO_C2_LATENCY.into();
    fadt.p_lvl3_lat = NO_C3_LATENCY.into();
    fadt.century = rtc::registers::CENTURY;
    let has_vga = matches!(platform.video_mode, Some(crate::VideoMode::VgaText { .. }));
    fadt.iapc_boot_arch = (LEGACY_DEVICES | if has_vga { 0 } else { NO_VGA }).into();
    let reset_port = ResetPorts::CONTROL_PORT.into();
    fadt.reset_reg = GAS::new(AddressSpace::SystemIo, 8, 0, AccessSize::ByteAccess, reset_port);
    fadt.reset_value = ResetPorts::RESET_VALUE;
    fadt
}

fn table(signature: [u8; 4], revision: u8, body: &[u8]) -> Sdt {
    let mut table = Sdt::new(signature, HEADER_SIZE, revision, OEM_ID, TABLE_ID, OEM_REVISION);
    table.append_slice(body);
    table
}

fn encode(term: &dyn Aml) -> Vec<u8> {
    let mut bytes = Vec::new();
    term.to_aml_bytes(&mut bytes);
    bytes
}
