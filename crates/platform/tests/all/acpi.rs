use bulkhead_devices::{IoRange, Space, Width};
use bulkhead_platform::acpi::{Acpi, Ecam, Events, Register, find_rsdp};
use bulkhead_platform::memory_map::{MemoryMap, Region};
use bulkhead_platform::serial::Location;
use proptest::prelude::*;

use crate::firmware::{Memory, messages, words};

const XSDT: usize = 0x1000;
const DSDT: usize = 0x2000;
const FIRST_TABLE: usize = 0x3000;
const RSDP: usize = 0xf_0000;

fn with_checksum(mut bytes: Vec<u8>, at: usize, length: usize) -> Vec<u8> {
    bytes[at] = (bytes[..length].iter()).fold(0_u8, |sum, &byte| sum.wrapping_sub(byte));
    bytes
}

/// `fields` go at their offsets.
fn table(name: &[u8; 4], length: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = [&name[..], &words(&[length as u32])].concat();
    bytes.resize(length, 0);
    for (offset, field) in fields {
        bytes[*offset..][..field.len()].copy_from_slice(field);
    }
    with_checksum(bytes, 9, length)
}

fn address(space: u8, access_size: u8, address: u64) -> Vec<u8> {
    [&[space, 0, 0, access_size][..], &address.to_le_bytes()].concat()
}

fn madt(entries: &[Vec<u8>]) -> Vec<u8> {
    let entries = entries.concat();
    table(b"APIC", 44 + entries.len(), &[(44, &entries)])
}

fn cpu(id: u8, flags: u8) -> Vec<u8> {
    vec![0, 8, 0, id, flags, 0, 0, 0]
}

fn x2apic_cpu(id: u32, flags: u32) -> Vec<u8> {
    words(&[0x1009, id, flags, 0])
}

fn ioapic(address: u32, first_gsi: u32) -> Vec<u8> {
    words(&[0x0c01, address, first_gsi])
}

fn fadt(flags: u32) -> Vec<u8> {
    let fields = [
        (40, &words(&[DSDT as u32])[..]),
        (64, &words(&[0x604])),
        (76, &words(&[0x608])),
        (112, &words(&[flags])),
        (116, &address(1, 1, 0xcf9)),
        (128, &[0x0f]),
        (208, &address(0, 3, 0xfed8_0808)),
        (244, &address(1, 1, 0x900)),
    ];
    table(b"FACP", 268, &fields)
}

fn rsdp() -> Vec<u8> {
    let tail = words(&[2 << 24, 0, 36, XSDT as u32, 0, 0]);
    with_checksum([&b"RSD PTR \0\0\0\0"[..], &tail].concat(), 8, 20)
}

fn board(tables: &[Vec<u8>]) -> Memory {
    let (mut memory, mut entries) = (Memory::new(), Vec::new());
    for (index, table) in tables.iter().enumerate() {
        memory.put(FIRST_TABLE + index * 0x1000, table);
        entries.extend((FIRST_TABLE + index * 0x1000).to_le_bytes());
    }
    memory.put(XSDT, &table(b"XSDT", 36 + entries.len(), &[(36, &entries)]));
    let aml = b"\x70_S5_\x60\x08_S5_\x12\x07\x04\x0a\x07\x00\x00\x00";
    memory.put(DSDT, &table(b"DSDT", 36 + aml.len(), &[(36, aml)]));
    memory.put(RSDP, &rsdp());
    memory
}

fn read(memory: &Memory) -> Acpi<'_> {
    Acpi::read(&memory, find_rsdp(&memory, &MemoryMap::new(&[])))
}

fn problems(tables: &[Vec<u8>]) -> (Vec<String>, Vec<String>) {
    let memory = board(tables);
    let acpi = read(&memory);
    (messages(&acpi.errors), messages(&acpi.warnings))
}

#[test]
fn an_untidy_madt_gives_each_enabled_cpu_and_ioapic_once() {
    const ONLINE_CAPABLE: u8 = 2;
    let entries = [
        cpu(16, 1),
        cpu(1, 0),
        cpu(2, ONLINE_CAPABLE),
        cpu(0xff, 1),
        cpu(4, 1),
        x2apic_cpu(4, 1),
        x2apic_cpu(0x1000, 1),
        x2apic_cpu(u32::MAX, 1),
        vec![0x7f, 3, 0],
        ioapic(0xfec0_0000, 0),
        ioapic(0xfec0_1000, 24),
        ioapic(0xfec0_0000, 48),
        vec![2, 10, 0, 9, 20, 0, 0, 0, 0x0f, 0],
    ];
    let memory = board(&[madt(&entries), fadt(0)]);
    let Acpi { madt, warnings, .. } = read(&memory);
    assert_eq!(madt.apic_ids, [16, 4, 0x1000]);
    assert_eq!(madt.cpus_from(4), [4, 16, 0x1000]);
    assert_eq!(Vec::from_iter(madt.ioapics.iter().map(|i| i.first_gsi)), [0, 24]);
    let line = |irq| (madt.isa_line(irq).gsi, madt.isa_line(irq).level_triggered);
    assert_eq!([line(9), line(4)], [(20, true), (4, false)]);
    let expected = [
        "ACPI: the MADT lists APIC ID 4 more than once",
        "ACPI: the MADT lists the IOAPIC at 0xfec00000 more than once",
    ];
    assert_eq!(messages(&warnings), expected);
}

#[test]
fn a_useless_madt_is_an_error_with_its_defect() {
    let error = |tables: &[Vec<u8>]| problems(tables).0.concat();
    assert_eq!(error(&[fadt(0)]), "ACPI: the MADT is missing");
    assert_eq!(error(&[madt(&[cpu(0, 0)])]), "ACPI: the MADT lists no enabled CPU");
    for (entry, length) in [(vec![0x7f, 0], 0), (vec![0, 4, 0, 0], 4), (vec![1, 12, 0], 12)] {
        let expected = format!("at offset 52 with an impossible length of {length} bytes");
        assert!(error(&[madt(&[cpu(0, 1), entry])]).ends_with(&expected));
    }
    assert_eq!(messages(&read(&Memory::new()).errors), ["ACPI: the RSDP is missing"]);
    let mut memory = board(&[]);
    memory.put(XSDT, b"JUNK");
    assert_eq!(messages(&read(&memory).errors), ["ACPI: the XSDT has the signature JUNK"]);
}

#[test]
fn defects_of_other_tables_are_all_named_and_not_fatal() {
    let mut wrong_sum = madt(&[cpu(0, 1)]);
    wrong_sum[10] = 3;
    let tables = [
        wrong_sum,
        [&b"DMAR"[..], &words(&[8])].concat(),
        table(b"FACP", 60, &[]),
        table(b"HPET", 56, &[]),
        table(b"MCFG", 50, &[]),
        table(b"SPCR", 80, &[(36, &[3])]),
    ];
    let expected = [
        "MADT has a wrong checksum: its bytes add up to 0x03",
        "DMAR has an impossible length of 8 bytes",
        "FADT has an impossible length of 60 bytes",
        "HPET gives no usable address",
        "MCFG has an impossible length of 50 bytes",
        "SPCR names a serial port of type 0x3, which is not like a 16550",
    ];
    let expected = expected.map(|defect| format!("ACPI: the {defect}"));
    assert_eq!(problems(&tables), (Vec::new(), expected.to_vec()));
}

#[test]
fn the_fadt_and_the_dsdt_say_how_to_power_off_and_reset() {
    let memory = board(&[fadt(1 << 10)]);
    let full = read(&memory).fadt;
    assert_eq!(full.power_off, [(Register::port(0x604, Width::Word), 0x3c01)]);
    assert_eq!(full.reset, Some((Register::port(0xcf9, Width::Byte), 0x0f)));
    let timer = Register { space: Space::Mmio, address: 0xfed8_0808, width: Width::Dword };
    assert_eq!(full.pm_timer.unwrap().register, timer);
    assert_eq!(
        Vec::from_iter(full.controls()),
        [IoRange::ports(0x604, 2), IoRange::ports(0xcf9, 1)]
    );

    let mut memory = board(&[fadt(1 << 20)]);
    let reduced = read(&memory).fadt;
    assert_eq!(reduced.power_off, [(Register::port(0x900, Width::Byte), 0x3c)]);
    assert_eq!(reduced.reset, None);

    memory.put(DSDT, &table(b"DSDT", 36, &[]));
    assert!(messages(&read(&memory).warnings)[0].contains("DSDT does not say how to power off"));
}

#[test]
fn a_sleep_register_in_memory_counts_as_a_control_of_the_whole_machine() {
    let sleep_control = address(0, 0, 0xfed8_0900);
    let fields: [(usize, &[u8]); 3] =
        [(40, &words(&[DSDT as u32])), (112, &words(&[1 << 20])), (244, &sleep_control)];
    let memory = board(&[table(b"FACP", 276, &fields)]);
    assert_eq!(Vec::from_iter(read(&memory).fadt.controls()), [IoRange::mmio(0xfed8_0900, 1)]);
}

#[test]
fn the_optional_tables_locate_their_devices() {
    let memory = board(&[
        table(b"HPET", 56, &[(40, &address(0, 0, 0xfed0_0000))]),
        table(b"MCFG", 60, &[(44, &words(&[0xb000_0000, 0, 0x7f00_0001]))]),
        table(b"SPCR", 80, &[(40, &address(0, 3, 0x40_0000_0000))]),
    ]);
    let acpi = read(&memory);
    assert_eq!(acpi.hpet, Some(0xfed0_0000));
    assert_eq!(acpi.ecam, [Ecam { base: 0xb000_0000, segment: 1, buses: 0..=0x7f }]);
    let mmio = Location::Mmio { address: 0x40_0000_0000, stride: 4 };
    assert_eq!(acpi.console, Some(mmio));
    assert_eq!(Location::from_bars(0x4, 0x40, 4), Some(mmio));
    assert_eq!(Location::from_bars(0xc041, 0x40, 1), Some(Location::Port(0xc040)));
    assert_eq!(Location::from_bars(u32::MAX, u32::MAX, 1), None);
}

#[test]
fn the_root_pointer_is_found_where_uefi_keeps_it() {
    let mut memory = Memory::new();
    memory.put(0x5_0000, b"RSD PTR with a wrong checksum");
    memory.put(0x5_1014, &rsdp());
    let map = MemoryMap::new(&[Region::from_e820(0x5_0000, 0x2000, 3)]);
    assert!(find_rsdp(&&memory, &map).unwrap().starts_with(&rsdp()));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(128))]

    #[test]
    fn damaged_tables_give_cpus_or_an_error(
        damage in prop::collection::vec((1..5_usize, 0..160_usize, any::<u8>()), 1..8),
    ) {
        let mut memory = board(&[madt(&[cpu(0, 1), x2apic_cpu(9, 1), ioapic(0xfec0_0000, 0)]), fadt(0)]);
        for (page, offset, byte) in damage {
            memory.put(page * 0x1000 + offset, &[byte]);
        }
        let acpi = Acpi::read(&&memory, Some(&rsdp()));
        prop_assert_ne!(acpi.madt.apic_ids.is_empty(), acpi.errors.is_empty());
    }
}

fn with_table(extra: Vec<u8>, check: impl FnOnce(Acpi)) {
    let memory = board(&[extra, madt(&[cpu(0, 1)])]);
    check(Acpi::read(&&memory, Some(&rsdp())));
}

#[test]
fn the_fixed_events_and_every_byte_of_the_gpes_are_found() {
    let with_flags = |flags| {
        let ports = words(&[0x1800, 0, 0x1804, 0, 0, 0x1808, 0x1860]);
        table(b"FACP", 268, &[(56, &ports), (88, &[4, 2, 0, 4, 0x20]), (112, &words(&[flags]))])
    };
    let ports = |events: &Events| (events.status.address, events.enable.address);
    with_table(with_flags(0), |Acpi { fadt, .. }| {
        assert_eq!(fadt.control, Some(Register::port(0x1804, Width::Word)));
        assert_eq!(Vec::from_iter(fadt.fixed_events.iter().map(ports)), [(0x1800, 0x1802)]);
        let gpes = (0x1860..0x1870).map(|status| (status, status + 0x10));
        assert!(fadt.gpes.iter().map(ports).eq(gpes) && fadt.has_power_button);
    });
    with_table(with_flags(1 << 4), |acpi| assert!(!acpi.fadt.has_power_button));
    with_table(with_flags(1 << 20), |Acpi { fadt, .. }| {
        assert!(fadt.control.is_none() && fadt.gpes.is_empty() && !fadt.has_power_button);
    });
}

#[test]
fn the_consoles_clock_is_taken_from_an_spcr_that_is_new_enough() {
    for (revision, clock) in [(2, None), (3, Some(48_000_000))] {
        let fields =
            [(8, &[revision][..]), (40, &address(0, 3, 0xfedc_9000)), (76, &words(&[48_000_000]))];
        with_table(table(b"SPCR", 80, &fields), |acpi| assert_eq!(acpi.console_clock_hz, clock));
    }
}

#[test]
fn the_opt_out_from_x2apic_counts_only_beside_interrupt_remapping() {
    for (flags, opts_out) in [(1, false), (2, false), (3, true)] {
        let dmar = table(b"DMAR", 48, &[(37, &[flags])]);
        with_table(dmar, |acpi| assert_eq!(acpi.x2apic_opt_out, opts_out));
    }
}
