use bulkhead_platform::acpi::Defect;
use bulkhead_platform::acpi::ivrs::{IoApic, Ivrs, UnityRange};
use bulkhead_platform::amd_vi::{Access, Command, Dma, Event, Interrupts, irte};
use proptest::prelude::*;

fn block(kind: u8, ids: [u16; 2], rest: &[u8]) -> Vec<u8> {
    let fields = [8 + rest.len() as u16, ids[0], ids[1]].map(u16::to_le_bytes);
    [&[kind, 0xb0], fields.as_flattened(), rest].concat()
}

fn unit(kind: u8, address: u64, segment: u8, entries: &[u8]) -> Vec<u8> {
    let mut header = vec![0; if kind == 0x10 { 16 } else { 32 }];
    header[..8].copy_from_slice(&address.to_le_bytes());
    header[8] = segment;
    block(kind, [0x0002, 0x40], &[&header, entries].concat())
}

fn memory(kind: u8, ids: [u16; 2], start: u64, length: u64) -> Vec<u8> {
    block(kind, ids, [0, start, length].map(u64::to_le_bytes).as_flattened())
}

fn table(blocks: &[Vec<u8>]) -> Vec<u8> {
    [vec![0; 48], blocks.concat()].concat()
}

/// As a Ryzen's firmware lists them: nearly all devices, an alias for the last bus, the HPET, and the
/// IOAPICs of the chipset and of the root complex.
const RYZEN: &[u8] = &[
    0x03, 0x08, 0x00, 0x00, 0x04, 0xfe, 0xfe, 0x00, //
    0x43, 0x00, 0xff, 0x00, 0x00, 0xa5, 0x00, 0x00, 0x04, 0xff, 0xff, 0x00, 0, 0, 0, 0, //
    0x48, 0x00, 0x00, 0x00, 0x00, 0xa0, 0x00, 0x02, //
    0x48, 0x00, 0x00, 0xd7, 0x21, 0xa0, 0x00, 0x01, //
    0x48, 0x00, 0x00, 0x00, 0x22, 0x01, 0x00, 0x01,
];

fn ryzen() -> Vec<u8> {
    table(&[
        unit(0x10, 0xfeb8_0000, 0, RYZEN),
        unit(0x11, 0xfeb8_0000, 0, RYZEN),
        unit(0x40, 0xfeb8_0000, 0, &[RYZEN, b"\xf0\xa5\0\x40AMDI0020"].concat()),
        memory(0x22, [0x300, 0x3ff], 0x9_d800, 0x1000),
    ])
}

#[test]
fn a_unit_that_is_described_three_times_is_one_unit() {
    let ivrs = Ivrs::parse(&ryzen()).unwrap();
    assert_eq!(Vec::from_iter(ivrs.units.iter().map(|unit| unit.registers.start)), [0xfeb8_0000]);
    assert_eq!(
        [0x0002, 0x0008, 0x0500, 0xff10].map(|it| ivrs.unit_of(it)),
        [None, Some(0), Some(0), Some(0)]
    );
    let ioapic = |id, requester, system_management| IoApic { id, requester, system_management };
    assert_eq!(ivrs.ioapics, [ioapic(0x21, 0xa0, 1), ioapic(0x22, 0x01, 0)]);
    assert_eq!(
        ivrs.unity_ranges,
        [UnityRange { range: 0x9_d000..0x9_f000, devices: 0x300..=0x3ff }]
    );
}

#[test]
fn each_unit_of_segment_0_has_its_own_devices() {
    let ivrs = Ivrs::parse(&table(&[
        unit(0x10, 0xa000_0000, 1, &[0x01, 0, 0, 0]),
        unit(0x10, 0xb000_0000, 0, &[0x02, 0x00, 0x41, 0]),
        unit(0x10, 0xc000_0000, 0, &[0x03, 0x00, 0x80, 0, 0x04, 0xff, 0xbf, 0]),
    ]));
    let ivrs = ivrs.unwrap();
    assert_eq!([0x4100, 0x4101, 0x9000].map(|it| ivrs.unit_of(it)), [Some(0), None, Some(1)]);
}

#[test]
fn a_table_that_cannot_be_used_names_its_defect() {
    for blocks in [&[][..], &[unit(0x10, 0, 0, &[])], &[unit(0x10, 0xfeb8_0800, 0, &[])]] {
        assert_eq!(Ivrs::parse(&table(blocks)), Err(Defect::NoAddress));
    }
    let half_an_entry = unit(0x10, 0xfeb8_0000, 0, &[0x48, 0, 0, 0]);
    assert_eq!(
        Ivrs::parse(&table(&[half_an_entry])),
        Err(Defect::EntryLength { offset: 72, length: 8 })
    );
}

#[test]
fn entries_and_commands_have_the_bits_that_the_specification_gives() {
    assert_eq!(Dma::Blocked.words(1), [0x3, 0x100_0000_0000]);
    let translated = Dma::Translated { domain: 7, root: 0x1234_5000 };
    assert_eq!(translated.words(0), [0x6000_0000_1234_5803, 7]);
    assert_eq!([Interrupts::Passed, Interrupts::Blocked].map(Interrupts::word), [0, 1]);
    assert_eq!(Interrupts::Remapped(0x8000).word(), 0x2000_0000_0000_8013);
    assert_eq!(irte(0x1234_5678, 0x41), [0x3456_7801, 0x1200_0000_0000_0041]);
    assert_eq!(Command::CompletionWait(0x1008).words(), [0x1000_0000_0000_1009, 1]);
    assert_eq!(
        Command::InvalidateDomain(7).words(),
        [0x3000_0007_0000_0000, 0x7fff_ffff_ffff_f003]
    );
}

#[test]
fn an_event_says_no_more_than_the_unit_knows() {
    let access = |high: u64| Event::from_words([high << 48 | 0x20, 0x480_0123]).map(|it| it.access);
    assert_eq!(access(0x0000), None);
    assert_eq!(access(0x2020), Some(Access::ReadOrWrite));
    assert_eq!(access(0x2050), Some(Access::Read));
    assert_eq!(access(0x2070), Some(Access::Write));
    assert_eq!(access(0x2008), Some(Access::Interrupt));
    assert_eq!(access(0x8a00), Some(Access::Interrupt));
    let event = Event::from_words([0x2000 << 48 | 0x20, 0x480_0123]).unwrap();
    assert_eq!((event.code, event.device, event.page), (2, 0x20, 0x480_0000));
}

proptest! {
    #[test]
    fn no_damage_makes_the_parser_panic(index in 48..300_usize, value: u8, length in 0..400_usize) {
        let mut bytes = ryzen();
        bytes[index] = value;
        bytes.truncate(length);
        if let Ok(ivrs) = Ivrs::parse(&bytes) {
            prop_assert!(ivrs.units.iter().all(|unit| unit.registers.start != 0));
        }
    }
}
