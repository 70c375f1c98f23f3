//! Seeded random [`Case`]s for each virtio device.

use std::fs;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use proptest::{collection::vec, option, sample::select};

use super::hostile::{Case, DISK_SIZE, INDIRECT_TABLE, Victim};
use super::ring::*;

const RAM_END: u64 = 16 << 20;

/// Mostly in order, or few requests would get as far as the device.
fn descriptors() -> impl Strategy<Value = Vec<Descriptor>> {
    let edges = [INDIRECT_TABLE, RAM_END - 1, RAM_END, u64::MAX].into_iter().chain(rings(0));
    let address =
        prop_oneof![16 => Just(DATA), 2 => select(Vec::from_iter(edges)), 1 => any::<u64>()];
    let length =
        prop_oneof![16 => select(&[0, 1, 16, 512][..]), 2 => 0..9000_u32, 1 => any::<u32>()];
    let link = option::weighted(0.1, (0..8_u16, 0..9_u16));
    (vec((address, length, link), 1..5), 0..3_u16).prop_map(|(pieces, readable)| {
        let count = pieces.len() as u16;
        let descriptor = |(index, (address, length, link)): (u16, (_, _, Option<_>))| {
            let direction = if index < readable { 0 } else { WRITE };
            let more = if index + 1 < count { NEXT } else { 0 };
            let (flags, next) = link.unwrap_or((direction | more, index + 1));
            (address, length, flags, next)
        };
        (0..).zip(pieces).map(descriptor).collect()
    })
}

fn case() -> impl Strategy<Value = Case> {
    let number = || prop_oneof![3 => 0..10_u64, 1 => any::<u64>()];
    let indirectly =
        (0..70_u32).prop_map(|length| vec![(INDIRECT_TABLE, length & !7, INDIRECT, 0)]);
    let table = prop_oneof![3 => descriptors(), 1 => indirectly];
    let offset = prop_oneof![0..0x40_u64, 0..0x4000_u64];
    let accesses = vec((0..5_u8, offset, 0..10_u64, option::of(number())), 0..12);
    let features = select(&[0, EVENT_IDX][..]);
    (features, 0..2_usize, [number(), number()], table, descriptors(), accesses).prop_map(
        |(features, queue, header, table, indirect, accesses)| Case {
            features,
            queue,
            header,
            table,
            indirect,
            accesses,
        },
    )
}

fn withstands(victim: &mut Victim) {
    let settings = Config {
        cases: 150,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(settings).run(&case(), |case| {
        victim.suffer(case);
        Ok(())
    });
    outcome.unwrap();
    victim.guest.power_off();
}

#[test]
fn a_disk_withstands_any_ring_and_access_and_keeps_its_size() {
    let mut victim = Victim::disk();
    withstands(&mut victim);
    assert_eq!(fs::read(victim.guest.host.path("disk")).unwrap().len(), DISK_SIZE);
}

#[test]
fn a_console_withstands_any_ring_and_access() {
    withstands(&mut Victim::console());
}

#[test]
fn an_entropy_source_withstands_any_ring_and_access() {
    withstands(&mut Victim::entropy());
}

#[test]
fn a_network_card_withstands_any_ring_and_access() {
    withstands(&mut Victim::network());
}
