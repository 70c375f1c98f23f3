//! The network card, on a socket in the place of its tap. A booted Service VM tests the real one.

use std::os::unix::net::UnixDatagram;
use std::sync::atomic::Ordering::SeqCst;

use bulkhead_scenario::Bdf;

use super::guest::{Guest, Host, eventually};
use super::ring::*;
use crate::virtio::derive_mac;

const RECEIVE: usize = 0;
const SEND: usize = 1;

fn connected() -> (Guest, UnixDatagram) {
    let guest = Host::new().launch("-s 3,virtio-net,tap=tap0");
    let wire = guest.host.fake.state().wire.take().unwrap();
    (guest, wire)
}

#[test]
fn a_frame_in_pieces_is_sent_whole() {
    let (guest, wire) = connected();
    let virtio = Virtio::started(&guest, 0);
    guest.poke(DATA, b"virtioheader");
    guest.poke(DATA + 0x1000, b"frame");
    assert_eq!(virtio.complete(SEND, &[(DATA, 12, NEXT, 1), (DATA + 0x1000, 5, 0, 0)]), 0);
    let mut frame = [0; 64];
    let length = wire.recv(&mut frame).unwrap();
    assert_eq!(&frame[..length], b"virtioheaderframe");
}

#[test]
fn a_buffer_waits_for_a_frame_and_is_counted_in_its_header() {
    let (guest, wire) = connected();
    let virtio = Virtio::started(&guest, 0);
    virtio.submit(RECEIVE, &[(DATA, 11, WRITE | NEXT, 1), (DATA + 11, 100, WRITE, 0)]);
    wire.send(b"virtioheaderframe").unwrap();
    virtio.await_message(1);
    assert_eq!(virtio.used(RECEIVE), Some(17));
    assert_eq!(guest.peek(DATA, 18), b"virtiohead\x01\x00frame\0");
}

#[test]
fn a_buffer_with_no_room_for_a_frame_stops_the_card() {
    let (guest, _wire) = connected();
    let virtio = Virtio::started(&guest, 0);
    virtio.submit(RECEIVE, &[(DATA, 12, WRITE, 0)]);
    eventually(|| (virtio.status() & NEEDS_RESET != 0).then_some(()));
}

#[test]
fn the_tap_leaves_undone_only_what_the_driver_has_agreed_to() {
    let (guest, _wire) = connected();
    let (checksum, tcp4_segments) = (1 << 1, 1 << 7);
    Virtio::started(&guest, checksum | tcp4_segments);
    assert_eq!(guest.host.fake.offloads.load(SeqCst), libc::TUN_F_CSUM | libc::TUN_F_TSO4);
    Virtio::started(&guest, 0);
    assert_eq!(guest.host.fake.offloads.load(SeqCst), 0);
}

#[test]
fn a_derived_address_is_local_and_differs_by_seed_vm_and_slot() {
    let [slot, other] = [3, 4].map(|device| Bdf::new(0, device, 0));
    let mut macs = [("", "a", slot), ("x", "a", slot), ("", "b", slot), ("", "a", other)]
        .map(|(seed, vm, slot)| derive_mac(seed, vm, slot));
    macs.sort_unstable();
    assert!(macs.windows(2).all(|pair| pair[0] != pair[1] && pair[0][0] & 0b11 == 0b10));
}

#[test]
fn a_name_that_no_interface_can_have_is_refused() {
    let error = Host::new().create("-s 3,virtio-net,tap=a-name-that-is-too-long").err().unwrap();
    assert!(format!("{error:#}").contains("at most 15 bytes"), "{error:#}");
}
