//! A tap takes privileges, so frames are tested in a booted Service VM.

use bulkhead_scenario::Bdf;

use super::guest::Host;
use crate::virtio::derive_mac;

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
