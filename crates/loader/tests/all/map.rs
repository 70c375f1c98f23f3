use bulkhead_loader::{MemoryMap, Region};

#[test]
fn ram_beyond_two_gib_goes_on_at_four() {
    let ram: Vec<_> = MemoryMap::standard(3 << 30).ram().collect();
    assert_eq!(ram, [0..2 << 30, 4 << 30..5 << 30]);
}

#[test]
fn regions_are_sorted_and_merged_and_reserved_wins() {
    let given =
        [Region::ram(50..90), Region::reserved(20..30), Region::ram(0..50), Region::ram(95..95)];
    let expected = [Region::ram(0..20), Region::reserved(20..30), Region::ram(30..90)];
    assert_eq!(MemoryMap::new(given).regions(), expected);
}
