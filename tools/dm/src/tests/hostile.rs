//! Seeded random rings and accesses, after each of which a reset must bring the device back.
//!
//! A queue's thread that panicked would poison its ring's lock, and one that hung would keep it, so
//! that reset shows both.

use std::fs;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use proptest::{collection::vec, option, sample::select};
use zerocopy::IntoBytes;

use super::guest::{Guest, Host, config, eventually, mmio, port};
use super::ring::*;

const RAM_END: u64 = 16 << 20;
const INDIRECT_TABLE: u64 = DATA + 0x1_0000;
const DISK_SIZE: usize = 4096;

#[derive(Debug)]
struct Case {
    features: u64,
    queue: usize,
    /// A disk request's kind and sector.
    header: [u64; 2],
    table: Vec<Descriptor>,
    indirect: Vec<Descriptor>,
    /// Each has its place, offset and size, and perhaps a value to write.
    accesses: Vec<(u8, u64, u64, Option<u64>)>,
}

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

/// Starts the device wherever earlier accesses have left it.
fn restart(guest: &Guest, features: u64) -> Virtio<'_> {
    guest.write(config(SLOT, 0x10), 4, 0x8000_0000);
    guest.write(config(SLOT, 0x14), 4, 0x8100_0000);
    Virtio::started(guest, features)
}

/// `must_answer` is the queue on which any request is either served or stops the device.
fn withstands(guest: &Guest, must_answer: usize, check: impl Fn(&Virtio)) {
    let settings = Config {
        cases: 150,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(settings).run(&case(), |case| {
        let virtio = restart(guest, case.features);
        guest.poke(DATA, case.header.as_bytes());
        guest.poke(INDIRECT_TABLE, &encode(&case.indirect));
        virtio.submit(case.queue, &case.table);
        if case.queue == must_answer {
            // A buffer on top of the ring can offer further requests, so any count will do.
            let is_served = || guest.peek(rings(case.queue)[2] + 2, 2) != [0, 0];
            eventually(|| (is_served() || virtio.status() & NEEDS_RESET != 0).then_some(()));
        }
        for (place, offset, size, written) in case.accesses {
            let request = match place {
                0 => config(SLOT, offset % 0x110),
                1 => port(0x3f8 + offset % 8),
                2 => mmio(0x8100_0000 + offset),
                _ => mmio(virtio.bar + offset),
            };
            guest.access(request, size, written);
        }
        check(&restart(guest, 0));
        Ok(())
    });
    outcome.unwrap();
}

fn launch(host: Host, device: &str) -> Guest {
    host.launch(&format!("-s 3,{device} -l com1,file:/dev/null"))
}

#[test]
fn a_disk_withstands_any_ring_and_access_and_keeps_its_size() {
    let host = Host::new();
    host.write("disk", [0; DISK_SIZE]);
    let mut guest = launch(host, "virtio-blk,~/disk,mq=2");
    withstands(&guest, 0, |virtio| {
        guest.poke(DATA, &[0; 16]);
        assert_eq!(virtio.complete(0, &[(DATA, 16, NEXT, 1), (DATA, 513, WRITE, 0)]), 513);
    });
    guest.power_off();
    assert_eq!(fs::read(guest.host.path("disk")).unwrap().len(), DISK_SIZE);
}

#[test]
fn a_console_withstands_any_ring_and_access() {
    let mut guest = launch(Host::new(), "virtio-console,@file:con=/dev/null");
    withstands(&guest, 1, |virtio| assert_eq!(virtio.complete(1, &[(DATA, 16, 0, 0)]), 0));
    guest.power_off();
}

#[test]
fn an_entropy_source_withstands_any_ring_and_access() {
    let mut guest = launch(Host::new(), "virtio-rnd");
    withstands(&guest, 0, |virtio| assert_eq!(virtio.complete(0, &[(DATA, 16, WRITE, 0)]), 16));
    guest.power_off();
}
