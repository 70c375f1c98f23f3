use super::guest::{Host, config, eventually, mmio};
use super::ring::*;

const ENTROPY: &str = "-s 3,virtio-rnd";
const BUFFER: Descriptor = (DATA, 64, WRITE, 0);

#[test]
fn entropy_is_asked_for_by_ioeventfd_and_announced_by_irqfd() {
    let guest = Host::new().launch(ENTROPY);
    assert_eq!(guest.read(mmio(0xe000_0000 + (3 << 15)), 4), 0x1044_1af4);
    let virtio = Virtio::started(&guest, 0);
    let kick = virtio.structure(2);
    assert!(guest.host.fake.state().ioeventfds.contains_key(&kick));

    let mut seen = vec![vec![0; 64]];
    for _ in 0..20 {
        assert_eq!(virtio.complete(0, &[BUFFER]), 64);
        virtio.await_message(1);
        assert!(!seen.contains(&guest.peek(DATA, 64)));
        seen.push(guest.peek(DATA, 64));
    }
    assert_eq!(guest.host.fake.state().irqfds.len(), 1);
}

#[test]
fn without_msix_the_line_stays_asserted_until_the_isr_is_read() {
    let guest = Host::new().launch(ENTROPY);
    let virtio = Virtio::find(&guest);
    let gsi = guest.read(config(SLOT, 0x3c), 1) as u32;
    let line = || guest.host.fake.state().lines.get(&gsi).copied();
    virtio.start(VERSION_1 | EVENT_IDX);
    virtio.complete(0, &[BUFFER]);
    assert!(eventually(line));
    let interrupt_status = || guest.read(config(SLOT, 0x04), 4) >> 19 & 1;
    assert_eq!(interrupt_status(), 1);
    assert_eq!(guest.read(mmio(virtio.structure(3)), 1), 1);
    assert_eq!((line(), interrupt_status()), (Some(false), 0));
}

#[test]
fn the_ioeventfds_follow_the_bar() {
    let guest = Host::new().launch(ENTROPY);
    let mut virtio = Virtio::started(&guest, 0);
    virtio.bar = 0x9000_0000;
    guest.write(config(SLOT, 0x10), 4, virtio.bar);
    let bound: Vec<_> = guest.host.fake.state().ioeventfds.keys().copied().collect();
    assert_eq!(bound, [virtio.structure(2)]);
    assert_eq!(virtio.complete(0, &[BUFFER]), 64);
    guest.reboot();
    assert!(guest.host.fake.state().ioeventfds.is_empty());
}

#[test]
fn kicks_work_where_ioeventfds_are_refused() {
    let guest = Host::new().launch(ENTROPY);
    guest.host.fake.state().refuse = "bind an ioeventfd";
    assert_eq!(Virtio::started(&guest, 0).complete(0, &[BUFFER]), 64);
}

#[test]
fn a_legacy_driver_and_features_that_were_not_offered_are_refused() {
    let guest = Host::new().launch(ENTROPY);
    let virtio = Virtio::find(&guest);
    for features in [0, VERSION_1 | 1 << 3] {
        virtio.start(features);
        assert_eq!(virtio.status(), 0x3);
    }
}

#[test]
fn configuration_space_has_a_window_on_the_bar() {
    let guest = Host::new().launch(ENTROPY);
    let virtio = Virtio::find(&guest);
    let window = virtio.capability(9, 5);
    guest.write(config(SLOT, window + 8), 4, 20);
    guest.write(config(SLOT, window + 12), 4, 1);
    guest.write(config(SLOT, window + 16), 1, 3);
    assert_eq!((virtio.status(), guest.read(config(SLOT, window + 16), 1)), (3, 3));
}

#[test]
fn a_malformed_ring_stops_the_device_until_it_is_reset() {
    let mut guest = Host::new().launch(ENTROPY);
    let virtio = Virtio::started(&guest, 0);
    guest.poke(DATA + 0x1000, &encode(&[(DATA + 0x1000, 16, INDIRECT, 0)]));
    let chains: [&[Descriptor]; 6] = [
        &[(DATA, 1, WRITE | NEXT, 0)],
        &[(DATA, 1, WRITE | NEXT, 200)],
        &[(0xff_ffff, 2, WRITE, 0)],
        &[(u64::MAX, u32::MAX, WRITE, 0)],
        &[(DATA, 1, WRITE | NEXT, 1), (DATA, 1, 0, 0)],
        &[(DATA + 0x1000, 16, INDIRECT, 0)],
    ];
    let stops_and_recovers = || {
        virtio.await_message(0);
        assert_eq!(virtio.status(), 0xf | NEEDS_RESET);
        virtio.start(VERSION_1);
        assert_eq!(virtio.complete(0, &[BUFFER]), 64);
    };
    for chain in chains {
        virtio.submit(0, chain);
        stops_and_recovers();
    }
    virtio.advance(0, 100);
    stops_and_recovers();

    virtio.set(20, 1, 0);
    for (offset, size, value) in
        [(8, 4, 1), (12, 4, 1), (16, 2, 0), (32, 8, 1 << 40), (28, 2, 1), (20, 1, 0xf)]
    {
        virtio.set(offset, size, value);
    }
    stops_and_recovers();
    guest.power_off();
}
