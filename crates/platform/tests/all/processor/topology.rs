use bulkhead_platform::processor::topology::Group;
use bulkhead_platform::processor::tsc_skew::{Exchange, measure};
use bulkhead_processors::*;

#[test]
fn the_two_threads_of_a_core_are_found_on_every_processor() {
    for cpu in ALL {
        let core = Group::core(&cpu);
        assert!(core.has_both(4, 5) && !core.has_both(4, 6), "{}", cpu.name);
    }
}

#[test]
fn four_e_cores_share_a_clock_and_p_cores_do_not() {
    let e_cores = Group::clock(&ALDER_LAKE_E_CORE);
    assert!(e_cores.has_both(0x40, 0x46) && !e_cores.has_both(0x40, 0x48));
    // Their APIC IDs are 0 and 1, 8 and 9, and so on.
    let p_cores = Group::clock(&ALDER_LAKE_P_CORE);
    assert!(p_cores.has_both(8, 9) && !p_cores.has_both(0, 8));
    assert!(!Group::clock(&SKYLAKE).has_both(0, 2) && !Group::clock(&ZEN_3).has_both(0, 2));
}

#[test]
fn two_vms_on_one_core_are_found_however_firmware_numbers_the_threads() {
    let (core, apic_ids) = (Group::core(&SKYLAKE), [0, 2, 1, 3]);
    assert_eq!(core.first_shared(&apic_ids, &[&[0, 1], &[3]]), Some([(0, 1), (1, 3)]));
    assert_eq!(core.first_shared(&apic_ids, &[&[0, 2], &[1, 3], &[9]]), None);
    // These take turns, and the defences at a switch apply.
    assert_eq!(core.first_shared(&apic_ids, &[&[0], &[0]]), None);
    assert!(core.first_shared(&apic_ids, &[&[0, 2], &[0, 2]]).is_some());
}

#[test]
fn a_skew_shows_once_it_is_longer_than_an_exchange_and_is_measured_by_the_quickest() {
    let exchanges = |skew: i64| {
        // Each is when it began, how long the question took, and how long the answer.
        [(1000, 5000, 100), (8000, 100, 100), (9000, 100, 700)].map(
            |(before, there, back): (u64, u64, u64)| Exchange {
                before,
                answer: (before + there).wrapping_add_signed(skew),
                after: before + there + back,
            },
        )
    };
    for skew in [0, 100, -100] {
        assert_eq!(measure(exchanges(skew)), None);
    }
    for skew in [101, -101, -5_000_000_000, i64::MAX / 2] {
        assert_eq!(measure(exchanges(skew)), Some(skew));
    }
}
