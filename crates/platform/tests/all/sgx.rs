#![allow(clippy::single_range_in_vec_init, reason = "these are lists of ranges")]

use bulkhead_platform::MIB;
use bulkhead_platform::sgx::{Epc, NoEpc, has_launch_control};
use bulkhead_processors::*;

const FEATURE_CONTROL: u32 = 0x3a;

/// Leaf 0x12 of `GenuineIntel00806E9_Kabylake_CPUID2`, whose firmware has turned SGX on.
fn client() -> Processor {
    SKYLAKE
        .with_leaf(7, 0, |leaf| leaf[EBX] |= 1 << 2)
        .with_leaf(0x12, 0, |leaf| *leaf = [1, 0, 0, 0x241f])
        .with_leaf(0x12, 2, |leaf| *leaf = [0x7020_0001, 0, 0x05d8_0001, 0])
        .with_msr(FEATURE_CONTROL, 0x4_0005)
}

#[test]
fn the_epc_is_given_out_once_and_the_refusal_says_what_is_left() {
    let mut epc = Epc::detect(&client()).unwrap();
    assert_eq!(epc.take(64 * MIB), Ok(vec![0x7020_0000..0x7420_0000]));
    for size in [32 * MIB, u64::MAX] {
        assert_eq!(epc.take(size), Err(NoEpc::TooLittle { left: 0x1d8_0000 }));
    }
    assert_eq!(epc.take(0x1d8_0000), Ok(vec![0x7420_0000..0x75f8_0000]));
    assert_eq!(epc.take(1), Err(NoEpc::TooLittle { left: 0 }));
}

#[test]
fn a_share_may_span_the_sections_of_two_sockets() {
    let second = |leaf: &mut [u32; 4]| *leaf = [0x1, 0x30, 0x2, 0x10];
    let mut epc = Epc::detect(&client().with_leaf(0x12, 3, second)).unwrap();
    let pieces = vec![0x7020_0000..0x75f8_0000, 0x30_0000_0000..0x30_0028_0000];
    assert_eq!(epc.take(96 * MIB), Ok(pieces));
    assert_eq!(epc.take(1 << 36), Err(NoEpc::TooLittle { left: (1 << 36) - 0x28_0000 }));
}

#[test]
fn sgx_that_firmware_has_not_turned_on_is_told_from_none() {
    for control in [0x5, 0x4_0004] {
        assert_eq!(
            Epc::detect(&client().with_msr(FEATURE_CONTROL, control)),
            Err(NoEpc::TurnedOff)
        );
    }
    assert_eq!(Epc::detect(&SKYLAKE_2015), Err(NoEpc::TurnedOff));
    for processor in [ALDER_LAKE_P_CORE, BROADWELL_XEON_D, ZEN_4] {
        assert_eq!(Epc::detect(&processor), Err(NoEpc::NoSgx), "{}", processor.name);
    }
}

#[test]
fn launch_control_takes_both_the_cpu_and_its_firmware() {
    let flexible = client().with_leaf(7, 0, |leaf| leaf[ECX] |= 1 << 30);
    assert!(has_launch_control(&flexible.clone().with_msr(FEATURE_CONTROL, 0x6_0005)));
    assert!(!has_launch_control(&flexible));
    assert!(!has_launch_control(&client().with_msr(FEATURE_CONTROL, 0x6_0005)));
}
