use std::collections::HashMap;
use std::process::Command;
use std::{env, fs, process};

use bulkhead_abi::power::{CState, PState};
use bulkhead_loader::{
    AboveBus, Cpu, IntxRoute, MemoryMap, PciBus, PciRoot, Platform, SerialPort, plan,
};

use crate::samples::*;

fn platform() -> Platform {
    let boot_cpu = Cpu {
        p_states: vec![PState { frequency_mhz: 0x960, ..PState::default() }],
        c_states: vec![CState {
            address_space: 1,
            bit_width: 8,
            address: 0x1816.into(),
            kind: 2,
            ..CState::default()
        }],
        ..Cpu::new(0, 4)
    };
    Platform {
        cpus: vec![boot_cpu, Cpu::new(1, 255), Cpu { absent: true, ..Cpu::new(2, 6) }],
        serial_ports: vec![SerialPort::COM1],
        pci: Some(PciRoot::standard(vec![IntxRoute { slot: 3, pin: 0, gsi: 0x13 }])),
        epc: None,
        video_mode: None,
    }
}

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, &byte| sum.wrapping_add(byte))
}

/// Finds the tables as a guest would, and checks every checksum on the way.
fn tables(platform: &Platform) -> HashMap<String, Vec<u8>> {
    let file = bzimage();
    let guest = Booted(plan(&image(&file), &MemoryMap::standard(64 * MIB), platform).unwrap());
    let mut bios = (0xf_0000..0x10_0000_u64).step_by(16);
    let rsdp = bios.find(|&at| guest.bytes(at, 8) == b"RSD PTR ").unwrap();
    assert_eq!([20, 36].map(|length| sum(&guest.bytes(rsdp, length))), [0, 0]);
    let table = |address: u32| {
        let bytes = guest.bytes(address, guest.read::<u32>(address + 4) as usize);
        assert_eq!(sum(&bytes), 0);
        (String::from_utf8_lossy(&bytes[..4]).into_owned(), bytes)
    };
    let pointer = |bytes: &[u8]| u32::from_le_bytes(*bytes.first_chunk().unwrap());
    let listed = |offset: u64, width| -> Vec<u32> {
        table(guest.read(rsdp + offset)).1[36..].chunks(width).map(pointer).collect()
    };
    assert_eq!(listed(16, 4), listed(24, 8));
    let mut tables: HashMap<_, _> = listed(24, 8).into_iter().map(table).collect();
    assert_eq!(guest.bytes(pointer(&tables["FACP"][36..]), 4), b"FACS");
    tables.extend([table(pointer(&tables["FACP"][40..]))]);
    tables
}

/// What ACPICA's disassembler makes of a table, with single spaces.
fn disassembly(name: &str, table: &[u8]) -> String {
    let path = env::temp_dir().join(format!("bulkhead-{}-{name}.dat", process::id()));
    fs::write(&path, table).unwrap();
    let output =
        Command::new("iasl").arg("-d").arg(&path).output().expect("iasl is in acpica-tools");
    let text = fs::read_to_string(path.with_extension("dsl")).unwrap();
    fs::remove_file(path.with_extension("dsl")).and(fs::remove_file(path)).unwrap();
    let complaints =
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).to_lowercase();
    assert!(!complaints.contains("error") && !complaints.contains("warning"), "{complaints}");
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn acpica_reads_the_platform_back_from_the_tables() {
    let tables = tables(&platform());
    let expectations: [(_, &[_]); 4] = [
        (
            "FACP",
            &[
                "Hardware Reduced (V5) : 0",
                "RTC Century Index : 32",
                "ports 60/64 (V2) : 0",
                "PM1A Control Block Address : 00000404",
            ],
        ),
        (
            "APIC",
            &[
                "Local Apic ID : 04",
                "x2Apic ID : 000000FF",
                "Processor Enabled : 0",
                "Interrupt : 00000002",
            ],
        ),
        ("MCFG", &["Base Address : 00000000E0000000"]),
        (
            "DSDT",
            &[
                "Name (_S5, Package (0x02)",
                "PNP0501",
                "0x03F8",
                "PNP0B00",
                "PNP0C02",
                "0x00000000CFFFFFFF",
                "{ 0x0003FFFF, Zero, Zero, 0x13 }",
                "{ 0x0960,",
                "Register (FFixedHW",
                "0x0000000000001816",
            ],
        ),
    ];
    for (name, phrases) in expectations {
        let text = disassembly(name, &tables[name]);
        for phrase in phrases {
            assert!(text.contains(phrase), "no {phrase:?} in {text}");
        }
    }
}

#[test]
fn each_bridge_and_root_has_its_routes_even_beyond_a_short_mcfg() {
    let bus = |number, above, gsi| PciBus {
        number,
        above,
        intx: vec![IntxRoute { slot: 0, pin: 0, gsi }],
    };
    let memory_windows = vec![0xd000_0000..0xd010_0000, 0xd100_0000..0xd110_0000];
    let buses = vec![
        bus(1, AboveBus::Bridge { bus: 0, slot: 0x1c, function: 7 }, 0x13),
        bus(0x80, AboveBus::Root { memory_windows, io_windows: vec![] }, 0x20),
        bus(0x81, AboveBus::Bridge { bus: 0x80, slot: 2, function: 0 }, 0x21),
    ];
    let pci = Some(PciRoot { buses, ..PciRoot::standard(Vec::new()) });
    let text = disassembly("buses", &tables(&Platform { pci, ..platform() })["DSDT"]);
    let in_order = [
        "Device (PCI0)",
        "0x007F, // Range Maximum",
        "Name (_ADR, 0x001C0007)",
        "Zero, Zero, 0x13 }",
        "Device (PC80)",
        "0x0081, // Range Maximum",
        "0x00000000D10FFFFF",
        "Name (_BBN, 0x80)",
        "Zero, Zero, 0x20 }",
        "Name (_ADR, 0x00020000)",
        "Zero, Zero, 0x21 }",
    ];
    in_order.into_iter().fold(text.as_str(), |rest, phrase| {
        rest.split_once(phrase).unwrap_or_else(|| panic!("no {phrase:?} in {rest}")).1
    });
}

#[test]
fn a_board_without_ecam_has_no_mcfg() {
    let pci = Some(PciRoot::default());
    assert!(!tables(&Platform { pci, ..platform() }).contains_key("MCFG"));
}

#[test]
fn tables_that_outgrow_the_bios_area_are_refused() {
    let state = PState { control: u64::MAX, ..PState::default() };
    let cpu = |uid| Cpu { p_states: vec![state; 255], ..Cpu::new(uid, uid.into()) };
    let platform = Platform { cpus: (0..64).map(cpu).collect(), ..platform() };
    let error = plan(&image(&bzimage()), &MemoryMap::standard(64 * MIB), &platform).unwrap_err();
    assert!(error.to_string().contains("bytes of ACPI tables"), "{error}");
}

#[test]
fn an_epc_has_its_device_and_is_reserved_in_the_memory_map() {
    const E820_TABLE: u64 = 0x2d0;
    let with_epc = Platform { epc: Some(0x20_0000_0000..0x20_0200_0000), ..platform() };
    let text = disassembly("EPC", &tables(&with_epc)["DSDT"]);
    let (_, device) = text.split_once("INT0E0C").unwrap();
    assert!(device.contains("0x0000002000000000") && device.contains("0x0000002001FFFFFF"));
    assert!(!disassembly("none", &tables(&platform())["DSDT"]).contains("INT0E0C"));

    let file = bzimage();
    let guest = Booted(plan(&image(&file), &MemoryMap::standard(64 * MIB), &with_epc).unwrap());
    let entries: [[u32; 5]; 8] = guest.read(guest.register(6) + E820_TABLE);
    assert!(entries.contains(&[0, 0x20, 0x200_0000, 0, 2]), "{entries:x?}");
}
