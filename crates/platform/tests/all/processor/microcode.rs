use bulkhead_platform::processor::microcode::{Defect, Error, newest_for, parse};
use bulkhead_processors::microcode::{amd, intel};
use bulkhead_processors::*;
use proptest::prelude::*;

use super::MICROCODE_REVISION;

const ANY_PLATFORM: u32 = 0xff;

fn revision(bytes: &[u8], cpu: &Processor) -> Option<u32> {
    newest_for(bytes, cpu).unwrap().map(|update| update.revision)
}

/// Both vendors' formats, each followed by the other.
fn mixture() -> Vec<u8> {
    [
        intel(0xe2, &[(0x506e3, ANY_PLATFORM)]),
        intel(0xf0, &[(0x506e3, ANY_PLATFORM)]),
        amd(&[(0x0086_0f01, 0x0860_010d, 0x1234_5678), (0x0087_0f10, 0x0870_1034, 0)]),
        intel(0xea, &[(0x506e3, ANY_PLATFORM)]),
        intel(0x3a, &[(0xb06f2, ANY_PLATFORM), (0x90675, ANY_PLATFORM), (0x90672, ANY_PLATFORM)]),
        amd(&[(0x00a6_0f12, 0x0a60_1209, 0), (0x00a6_0f12, 0x0a60_120a, 0x0a60_1207)]),
    ]
    .concat()
}

#[test]
fn each_processor_gets_its_newest_update_and_never_an_older_one() {
    let bytes = mixture();
    assert_eq!(revision(&bytes, &SKYLAKE), Some(0xf0));
    assert_eq!(revision(&bytes, &ALDER_LAKE_E_CORE), Some(0x3a));
    assert_eq!(revision(&bytes, &ZEN_2_MOBILE), Some(0x0860_010d));
    assert_eq!(revision(&bytes, &SKYLAKE.with_msr(MICROCODE_REVISION, 0xf0 << 32)), None);
    for cpu in [ZEN_2, ZEN_3, TIGER_LAKE, SKYLAKE.nested()] {
        assert_eq!(revision(&bytes, &cpu), None, "{}", cpu.name);
    }
}

#[test]
fn the_cpu_is_given_intels_data_without_its_header_and_amds_with_it() {
    let bytes = mixture();
    let [intel, amd] =
        [SKYLAKE, ZEN_2_MOBILE].map(|cpu| newest_for(&bytes, &cpu).unwrap().unwrap());
    assert_eq!((intel.trigger(), intel.data[0], intel.data.len()), (0x79, 0xf0, 256));
    assert_eq!((amd.trigger(), amd.data[4], amd.data.len()), (0xc001_0020, 0x0d, 64));
}

#[test]
fn an_update_for_another_platform_id_is_passed_over() {
    let platform = 1 << (SKYLAKE.read_msr(0x17).unwrap() >> 50 & 7);
    assert_eq!(revision(&intel(0xf0, &[(0x506e3, platform)]), &SKYLAKE), Some(0xf0));
    assert_eq!(revision(&intel(0xf0, &[(0x506e3, ANY_PLATFORM ^ platform)]), &SKYLAKE), None);
}

#[test]
fn a_patch_that_needs_newer_firmware_gives_way_to_one_that_does_not() {
    let with = |current| revision(&mixture(), &ZEN_4.with_msr(MICROCODE_REVISION, current));
    assert_eq!(with(0x0a60_1201), Some(0x0a60_1209));
    assert_eq!(with(0x0a60_1207), Some(0x0a60_120a));
    // The second thread of a core loads it too.
    assert_eq!(with(0x0a60_120a), Some(0x0a60_120a));
}

#[test]
fn each_defect_is_named_with_its_place() {
    let good = intel(0xe2, &[(0x506e3, ANY_PLATFORM)]);
    let after_good = |bad: &[u8]| newest_for(&[&good, bad].concat(), &SKYLAKE).map(drop);
    let error = |defect| Err(Error { offset: good.len(), defect });
    let newer = intel(0xf0, &[(0x506e3, ANY_PLATFORM)]);
    let changed = |index: usize| {
        let mut bytes = newer.clone();
        bytes[index] ^= 4;
        bytes
    };
    assert_eq!(after_good(b"#!/bin/sh"), error(Defect::Format));
    assert_eq!(after_good(&newer[..200]), error(Defect::Truncated));
    assert_eq!(after_good(&amd(&[(1, 2, 0)])[..60]), error(Defect::Truncated));
    assert_eq!(after_good(&changed(28)), error(Defect::Sizes));
    assert_eq!(after_good(&changed(100)), error(Defect::Checksum));
}

proptest! {
    #[test]
    fn no_damage_makes_the_parser_panic(word in 0..400_usize, value: u32, length in 0..1600_usize) {
        let mut bytes = mixture();
        bytes[4 * word..][..4].copy_from_slice(&(value >> (value % 32)).to_le_bytes());
        bytes.truncate(length);
        for update in parse(&bytes).unwrap_or_default() {
            prop_assert!(update.data.len() < bytes.len());
        }
    }
}
