use std::sync::Arc;

use bulkhead_devices::chardev::{Mapped, Zero};
use bulkhead_devices::*;

use crate::machine::{Machine, ZERO};

fn zero(window: IoRange) -> Arc<dyn Device> {
    Arc::new(Mapped::new(window, Arc::new(Zero)))
}

#[test]
fn an_overlap_is_refused_with_both_devices_named() {
    let error = Machine::new().bus.add(zero(IoRange::ports(0x3ff, 1))).unwrap_err();
    assert_eq!(
        error.to_string(),
        "the zero device at ports 0x3ff-0x3ff overlaps the uart device at ports 0x3f8-0x3ff"
    );
}

#[test]
fn windows_may_touch_and_the_two_spaces_are_apart() {
    let mut bus = Machine::new().bus;
    for window in
        [IoRange::mmio(ZERO - 8, 8), IoRange::mmio(ZERO + 0x1000, 8), IoRange::mmio(0x3f8, 8)]
    {
        assert_eq!(bus.add(zero(window)), Ok(()));
    }
}

#[test]
fn a_refused_device_leaves_none_of_its_windows() {
    let mut bus = Bus::default();
    bus.add(zero(IoRange::ports(0x4d1, 1))).unwrap();
    assert!(bus.add(Arc::new(Pic::default())).is_err());
    assert_eq!(bus.windows().count(), 1);
}

#[test]
fn an_empty_or_overflowing_window_is_refused() {
    for window in [IoRange::ports(1, 0), IoRange::ports(0xffff, 2), IoRange::mmio(u64::MAX - 1, 4)]
    {
        assert_eq!(
            Bus::default().add(zero(window)),
            Err(BusError::BadWindow { kind: "zero", window })
        );
    }
}

#[test]
fn an_unclaimed_access_is_a_miss() {
    let machine = Machine::new();
    let addresses = [
        (Space::Port, 0x80),
        (Space::Port, 0xffff),
        (Space::Port, 0x1_03f8),
        (Space::Mmio, 0),
        (Space::Mmio, u64::MAX),
    ];
    for (space, address) in addresses {
        assert_eq!(machine.bus.read(&machine, space, address, Width::Dword), None);
        assert!(!machine.bus.write(&machine, space, address, Width::Dword, 0));
    }
}

#[test]
fn bytes_beyond_either_edge_of_a_window_read_as_ones() {
    let machine = Machine::new();
    assert_eq!(machine.bus.read(&machine, Space::Mmio, ZERO - 1, Width::Dword), Some(0xff));
    assert_eq!(
        machine.bus.read(&machine, Space::Mmio, ZERO + 0xffe, Width::Dword),
        Some(0xffff_0000)
    );
}

#[test]
fn a_wide_access_reaches_a_byte_wide_device_one_port_at_a_time() {
    let machine = Machine::new();
    machine.port_out(0x70, Width::Word, 0xab40);
    assert_eq!(machine.port_in(0x70, Width::Word), 0xab40);
    assert_eq!(crate::rtc::get(&machine, 0x40), 0xab);
}

#[test]
fn a_pci_configuration_address_does_not_reach_the_reset_register() {
    let mut machine = Machine::new();
    machine.bus.add(zero(IoRange::ports(0xcf8, 1).decoding(Decode::Start))).unwrap();
    machine.port_out(0xcf8, Width::Dword, 0x8000_0600);
    assert_eq!(machine.heard.borrow().power, []);
}
