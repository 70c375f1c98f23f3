use std::fs;

use zerocopy::IntoBytes;

use super::guest::{Guest, Host, mmio};
use super::ring::*;

const FLUSH_FEATURE: u64 = 1 << 9;
const READ: u64 = 0;
const WRITE_OUT: u64 = 1;
const FLUSH: u64 = 4;
const GET_ID: u64 = 8;
const HEADER: u64 = DATA - 0x1000;
const STATUS: u64 = DATA - 1;

fn disk(options: &str) -> Guest {
    let host = Host::new();
    host.write("disk.img", [0x11; 4096]);
    host.launch(&format!("-s 3,virtio-blk,~/disk.img{options}"))
}

/// Sends a request whose data lies in two pieces, in an indirect table. Gives its status.
fn request(virtio: &Virtio, queue: usize, kind: u64, sector: u64, length: u32) -> u8 {
    let flags = if kind == WRITE_OUT { NEXT } else { NEXT | WRITE };
    let first = length / 3;
    let table = [
        (HEADER, 16, NEXT, 1),
        (DATA, first, flags, 2),
        (DATA + u64::from(first), length - first, flags, 3),
        (STATUS, 1, WRITE, 0),
    ];
    virtio.guest.poke(HEADER, [kind, sector].as_bytes());
    virtio.guest.poke(HEADER + 16, &encode(&table));
    virtio.guest.poke(STATUS, &[0xff]);
    virtio.complete(queue, &[(HEADER + 16, 64, INDIRECT, 0)]);
    virtio.guest.peek(STATUS, 1)[0]
}

#[test]
fn what_one_queue_writes_another_reads_back_after_a_reboot() {
    let guest = disk(",mq=2");
    let virtio = Virtio::started(&guest, FLUSH_FEATURE);
    assert_eq!(guest.read(mmio(virtio.structure(4)), 8), 8);
    assert_eq!(guest.read(mmio(virtio.structure(4) + 34), 2), 2);
    let pattern: Vec<u8> = (0..1024).map(|index| (index % 251) as u8).collect();
    guest.poke(DATA, &pattern);
    assert_eq!(request(&virtio, 0, WRITE_OUT, 6, 1024), 0);
    assert_eq!(request(&virtio, 0, FLUSH, 0, 0), 0);
    assert_eq!(
        fs::read(guest.host.path("disk.img")).unwrap(),
        [&[0x11; 3072], &pattern[..]].concat()
    );

    guest.reboot();
    let virtio = Virtio::started(&guest, 0);
    assert_eq!(request(&virtio, 1, READ, 6, 1024), 0);
    assert_eq!((virtio.used(1), guest.peek(DATA, 1024)), (Some(1025), pattern));
    virtio.await_message(2);
    assert_eq!(request(&virtio, 1, GET_ID, 0, 20), 0);
    assert_eq!(guest.peek(DATA, 9), b"disk.img\0");
}

#[test]
fn a_request_beyond_the_disk_fails_and_changes_nothing() {
    let guest = disk("");
    let virtio = Virtio::started(&guest, FLUSH_FEATURE);
    for (sector, length) in [(7, 1024), (u64::MAX, 512), (1 << 55, 512), (0, 100)] {
        assert_eq!(request(&virtio, 0, WRITE_OUT, sector, length), 1);
    }
    assert_eq!(request(&virtio, 0, 99, 0, 0), 2);
    assert_eq!(fs::read(guest.host.path("disk.img")).unwrap(), [0x11; 4096]);
}

#[test]
fn a_read_only_disk_says_so_and_refuses_writes() {
    let guest = disk(",ro");
    let virtio = Virtio::started(&guest, 1 << 5);
    assert_eq!(request(&virtio, 0, WRITE_OUT, 0, 512), 1);
    assert_eq!(request(&virtio, 0, READ, 0, 512), 0);
    assert_eq!(guest.peek(DATA, 512), [0x11; 512]);
}

/// `fdatasync` fails on `/dev/null`, which shows where it is called.
#[test]
fn success_is_reported_only_after_the_sync_has_succeeded() {
    let guest = Host::new().launch("-s 3,virtio-blk,/dev/null");
    let virtio = Virtio::started(&guest, FLUSH_FEATURE);
    assert_eq!(request(&virtio, 0, WRITE_OUT, 0, 0), 0);
    assert_eq!(request(&virtio, 0, FLUSH, 0, 0), 1);
    virtio.start(VERSION_1);
    assert_eq!(request(&virtio, 0, WRITE_OUT, 0, 0), 1);
}

#[test]
fn a_request_without_header_or_status_stops_the_disk() {
    let guest = disk("");
    for chain in
        [[(HEADER, 8, NEXT, 1), (STATUS, 1, WRITE, 0)], [(HEADER, 16, NEXT, 1), (DATA, 512, 0, 0)]]
    {
        let virtio = Virtio::started(&guest, 0);
        virtio.submit(0, &chain);
        virtio.await_message(0);
        assert_ne!(virtio.status() & NEEDS_RESET, 0);
    }
}

#[test]
fn two_vms_cannot_write_to_one_disk() {
    let guest = disk("");
    let flags = format!("-s 3,virtio-blk,{}", guest.host.path("disk.img").display());
    let error = Host::new().create(&flags).err().unwrap();
    assert!(format!("{error:#}").ends_with("another VM is using it"), "{error:#}");
}
