use alloc::vec;

use super::*;

const ROOT_PORT: u16 = 0x1c << 3;

fn buses(bridge: u16) -> Option<RangeInclusive<u8>> {
    (bridge == ROOT_PORT).then_some(2..=4)
}

fn scope(kind: u8, id: u8, bus: u8, path: &[u8]) -> Vec<u8> {
    [&[kind, 6 + path.len() as u8, 0, 0, id, bus], path].concat()
}

fn entry(kind: u8, flags: u8, segment: u8, addresses: &[u64], scopes: &[Vec<u8>]) -> Vec<u8> {
    let mut entry = vec![kind, 0, 0, 0, flags, 0, segment, 0];
    entry.extend(addresses.iter().flat_map(|address| address.to_le_bytes()));
    entry.extend(scopes.concat());
    entry[2] = entry.len() as u8;
    entry
}

/// A graphics unit, a unit for one root port, one for the rest, and one on another segment.
fn board() -> Vec<u8> {
    let mut header = vec![0; FIRST_ENTRY];
    header[FLAGS] = INTERRUPT_REMAPPING;
    let behind_port = scope(ENDPOINT, 0, 0, &[0x1c, 0, 0, 1]);
    let behind_nothing = scope(ENDPOINT, 0, 0, &[0x1d, 0, 0, 0]);
    let ioapic = scope(IOAPIC, 2, 0xf0, &[0x1f, 0]);
    let entries = [
        header,
        entry(0, 0, 0, &[0xfed9_0000], &[scope(ENDPOINT, 0, 0, &[2, 0])]),
        entry(0, 0, 0, &[0xfed9_1000], &[scope(BRIDGE, 0, 0, &[0x1c, 0])]),
        entry(0, INCLUDES_ALL_OTHERS, 0, &[0xfed9_2000], &[ioapic]),
        entry(0, INCLUDES_ALL_OTHERS, 1, &[0xfed9_3000], &[]),
        entry(1, 0, 0, &[0x7b00_0000, 0x7b01_ffff], &[behind_port, behind_nothing]),
        entry(4, 0, 0, &[], &[]),
    ];
    entries.concat()
}

#[test]
fn each_device_finds_the_unit_that_names_it_or_the_one_for_all_others() {
    let dmar = Dmar::parse(&board(), &buses).unwrap();
    assert_eq!(dmar.units.len(), 3);
    assert_eq!(dmar.units[1].registers, 0xfed9_1000..0xfed9_2000);
    let units = [2 << 3, ROOT_PORT, 0x200, 0x4ff, 0x500].map(|device| dmar.unit_of(device));
    assert_eq!(units, [0, 1, 1, 1, 2].map(Some));
    assert_eq!(dmar.ioapics, [(2, 0xf0f8)]);
    assert!(dmar.interrupt_remapping);
}

#[test]
fn reserved_memory_follows_its_path_through_bridges() {
    let dmar = Dmar::parse(&board(), &buses).unwrap();
    let expected =
        ReservedMemory { range: 0x7b00_0000..0x7b02_0000, scope: Scope(vec![0x201..=0x201]) };
    assert_eq!(dmar.reserved, [expected]);
}

#[test]
fn a_defect_is_named_with_its_offset() {
    let broken = |offset: usize, bytes: &[u8]| {
        let mut table = board();
        table[offset..offset + bytes.len()].copy_from_slice(bytes);
        Dmar::parse(&table, &buses).unwrap_err()
    };
    let length = |offset, length| Defect::EntryLength { offset, length };
    assert_eq!(broken(50, &[0]), length(48, 0));
    assert_eq!(broken(65, &[10]), length(64, 10));
    assert_eq!(broken(56, &[0; 8]), Defect::NoAddress);
}

#[test]
fn no_cut_and_no_changed_byte_makes_it_panic() {
    let table = board();
    let parses = |table: &[u8]| Dmar::parse(table, &buses).is_ok();
    let cuts = (0..table.len()).filter(|&length| parses(&table[..length]));
    assert_eq!(cuts.count(), 5, "only those between entries");
    for (offset, byte) in (0..table.len()).flat_map(|at| [0, 1, 7, 0xff].map(|byte| (at, byte))) {
        let mut changed = table.clone();
        changed[offset] = byte;
        parses(&changed);
    }
}
