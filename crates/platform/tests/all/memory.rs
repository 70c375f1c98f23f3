use bulkhead_platform::frames::{FramePool, MAX_SPLITS};
use bulkhead_platform::memory_map::{Kind, MemoryMap, Region};
use bulkhead_platform::ranges::RangeSet;
use bulkhead_platform::{GIB, MIB, PAGE};
use proptest::prelude::*;

fn pool() -> FramePool {
    FramePool::new([0..0x9f000, MIB..64 * MIB, 4 * GIB..68 * GIB].into_iter().collect())
}

#[test]
fn frames_come_from_the_top_and_respect_a_limit() {
    let mut pool = pool();
    assert_eq!(pool.allocate(1, 1, u64::MAX), Some(68 * GIB - PAGE..68 * GIB));
    assert_eq!(pool.allocate(GIB, GIB, u64::MAX), Some(66 * GIB..67 * GIB));
    assert_eq!(pool.allocate(63 * MIB, PAGE, 4 * GIB), Some(MIB..64 * MIB));
    assert_eq!(pool.allocate(PAGE, PAGE, 4 * GIB), None, "the first MiB stays");
    assert_eq!(pool.allocate(u64::MAX, PAGE, u64::MAX), None);
}

#[test]
fn a_claim_takes_all_of_its_range_or_none() {
    let mut pool = pool();
    assert!(!pool.claim(63 * MIB..65 * MIB));
    assert!(pool.claim(63 * MIB..64 * MIB));
    assert!(!pool.claim(63 * MIB..64 * MIB));
    pool.release(63 * MIB..64 * MIB);
    assert_eq!(pool.free(), self::pool().free());
}

#[test]
fn the_service_vm_gets_the_lowest_ram() {
    let mut pool = pool();
    assert_eq!(pool.take_lowest(GIB), Some(0..0x9f000));
    assert_eq!(pool.take_lowest(MIB), Some(MIB..2 * MIB));
    assert_eq!(pool.take_lowest(0), None);
}

#[test]
fn the_pool_refuses_to_split_beyond_the_room_that_it_has_reserved() {
    let mut pool = pool();
    let taken = std::iter::from_fn(|| pool.allocate(PAGE, 2 * PAGE, u64::MAX));
    let taken: Vec<_> = taken.collect();
    assert_eq!(taken.len(), MAX_SPLITS);
    pool.release(taken[0].clone());
    assert!(pool.allocate(PAGE, PAGE, u64::MAX).is_some());
}

#[test]
fn a_heap_can_grow_in_small_steps_for_as_long_as_there_is_ram() {
    let mut pool = pool();
    let steps = std::iter::from_fn(|| pool.allocate(MIB, MIB, u64::MAX));
    assert_eq!(steps.count(), 64 * 1024 + 63);
}

#[test]
fn entries_that_run_past_the_address_space_are_cut() {
    let map = MemoryMap::new(&[
        Region::from_e820(u64::MAX - 5, 100, 1),
        Region::from_e820(MIB, u64::MAX, 1),
    ]);
    assert_eq!(map.of_kind(Kind::Ram).total_bytes(), (1 << 47) - MIB);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn a_set_holds_exactly_what_was_put_in_and_not_taken_out(
        steps in prop::collection::vec((any::<bool>(), 0..64_u64, 0..64_u64), 0..60),
    ) {
        let (mut set, mut model) = (RangeSet::new(), [false; 64]);
        for (insert, start, end) in steps {
            if insert { set.insert(start..end) } else { set.remove(start..end) }
            (start..end).for_each(|address| model[address as usize] = insert);
            for address in 0..64 {
                prop_assert_eq!(set.contains(&(address..address + 1)), model[address as usize]);
            }
            prop_assert!(set.iter().zip(set.iter().skip(1)).all(|(a, b)| a.end < b.start));
        }
    }

    #[test]
    fn of_a_thousand_unsorted_overlapping_entries_only_undisputed_pages_are_ram(
        entries in prop::collection::vec(
            (0..2000 * 4_u64, 0..40_u64, prop_oneof![4 => Just(1), 1 => 0..8_u32]),
            1000,
        ),
    ) {
        const UNIT: u64 = PAGE / 4;
        let (mut ram, mut other) = ([false; 8100], [false; 8100]);
        let mut regions = Vec::new();
        for (start, length, kind) in entries {
            let units = if kind == 1 { &mut ram } else { &mut other };
            units[start as usize..][..length as usize].fill(true);
            regions.push(Region::from_e820(start * UNIT, length * UNIT, kind));
        }
        let map = MemoryMap::new(&regions);
        let found = map.of_kind(Kind::Ram);
        for page in 0..2020 {
            let expected = (4 * page..4 * page + 4).all(|unit| ram[unit] && !other[unit]);
            let start = page as u64 * PAGE;
            prop_assert_eq!(found.contains(&(start..start + 1)), expected);
        }
        prop_assert!(map.regions().windows(2).all(|r| r[0].range.end <= r[1].range.start));
    }
}
