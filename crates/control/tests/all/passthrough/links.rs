//! Shared memory and serial links.

use std::sync::Arc;

use bulkhead_abi::{Errno, VirtualDevice, VirtualDeviceKind, pad_text};
use bulkhead_scenario::VmKind::{PostLaunched, Service};
use bulkhead_scenario::{Bdf, LinkEnd, Peer, SerialLink, SharedMemory, Size};
use bulkhead_types::task::block_on;

use super::rig::*;

const UART_SLOT: Bdf = Bdf::new(0, 10, 0);
const SIZE: u32 = 1 << 20;

/// The Service VM and a post-launched VM, with a region and a serial link on PCI.
fn linked() -> (Rig, [Arc<FakeVm>; 2]) {
    let names = ["service", "guest"];
    let mut scenario = scenario([vm(names[0], Service, &[]), vm(names[1], PostLaunched, &[])]);
    scenario.shared_memory = vec![SharedMemory {
        name: "plant".into(),
        size: Size(SIZE.into()),
        peers: Vec::from(names.map(|name| Peer { vm: name.into(), slot: None })),
    }];
    let ends = Vec::from(names.map(|name| LinkEnd { vm: name.into(), ..LinkEnd::default() }));
    scenario.serial_links = vec![SerialLink { ends }];
    let rig = Rig::new(scenario, board([]));
    let vms = [0, 1].map(|index| rig.boot(index));
    (rig, vms)
}

fn listen(vm: &FakeVm, slot: Bdf) {
    vm.route_msix(slot, 0x40, vm.bar(slot, 1), message(0, 0x60));
}

#[test]
fn peers_map_the_same_memory_and_ring_each_other_across_a_restart() {
    let (rig, [service, mut guest]) = linked();
    let ring = |peer: u32| service.write(service.bar(SLOT, 0) + 12, peer << 16);
    for _ in 0..2 {
        let host_address = guest.mapped()[0].1;
        assert_eq!(service.mapped()[0].1, host_address);
        assert_eq!(guest.read(guest.bar(SLOT, 0) + 8), Some(1));
        listen(&guest, SLOT);
        [1, 2, 0xffff].into_iter().for_each(ring);
        guest.stop();
        ring(1);
        assert_eq!(guest.state().messages, [message(0, 0x60)]);
        rig.release(1);
        ring(1);
        guest = rig.boot(1);
    }
}

const MODEM_CONTROL: u64 = 4;
const LINE_STATUS: u64 = 5;
const REQUEST_TO_SEND: u32 = 1 << 1;

/// Writes to the VM's UART for as long as it has room, and says how many bytes that was.
fn send(vm: &FakeVm, bytes: &[u8]) -> usize {
    vm.pci.tick(vm);
    let uart = vm.bar(UART_SLOT, 0);
    let has_room = |_: &&u8| vm.read(uart + LINE_STATUS).unwrap() & 0x20 != 0;
    let taken = bytes.iter().take_while(has_room);
    taken.fold(0, |count, &byte| {
        vm.write(uart, byte.into());
        count + 1
    })
}

fn receive(vm: &FakeVm) -> Vec<u8> {
    let uart = vm.bar(UART_SLOT, 0);
    vm.write(uart + MODEM_CONTROL, REQUEST_TO_SEND);
    let has_byte = || {
        vm.state().now += 1000;
        vm.pci.tick(vm);
        vm.read(uart + LINE_STATUS).unwrap() & 1 != 0
    };
    std::iter::from_fn(|| has_byte().then(|| vm.read(uart).unwrap() as u8)).collect()
}

/// How often the VM has been woken from outside since the last call.
fn wakes(vm: &FakeVm) -> usize {
    let deadlines = std::mem::take(&mut vm.state().wakes);
    deadlines.into_iter().filter(|&at| at == 0).count()
}

#[test]
fn a_serial_link_pushes_back_and_wakes_each_end_once() {
    let (_rig, [service, guest]) = linked();
    let bytes = Vec::from_iter((0..5000).map(|index| (index % 251) as u8));
    assert_eq!(receive(&guest), [0u8; 0]);
    let count = send(&service, &bytes);
    assert!((4096..bytes.len()).contains(&count));
    assert_eq!([wakes(&service), wakes(&guest)], [0, 1]);
    let mut received = receive(&guest);
    assert_eq!(wakes(&service), 1);
    assert_eq!(send(&service, &bytes[count..]), bytes.len() - count);
    received.extend(receive(&guest));
    assert_eq!(received, bytes);
}

#[test]
fn a_stopped_peer_releases_a_sender_that_was_waiting() {
    let (_rig, [service, guest]) = linked();
    assert!(send(&service, &[1; 5000]) < 5000);
    guest.stop();
    assert_eq!(wakes(&service), 1);
    assert_eq!(send(&service, &[2; 9000]), 9000);
}

#[test]
fn hypercalls_move_and_remove_the_links_that_the_scenario_lists() {
    let (_rig, [service, guest]) = linked();
    let slot = Bdf::new(0, 4, 0);
    let memory = |name, size, slot: Bdf| VirtualDevice {
        kind: VirtualDeviceKind::SharedMemory as u32,
        virtual_bdf: slot.0.into(),
        bar_addresses: [0x8100_0000, 0x8100_1000, 0x8200_000c, 0, 0, 0],
        bar_sizes: [0x100, 0x1000, size, 0, 0, 0],
        arguments: pad_text(name).unwrap(),
        ..VirtualDevice::default()
    };
    let uart = |index, slot: Bdf| VirtualDevice {
        kind: VirtualDeviceKind::Uart as u32,
        virtual_bdf: slot.0.into(),
        arguments: pad_text(index).unwrap(),
        ..VirtualDevice::default()
    };
    for wrong in [memory("hv:/other", SIZE, slot), memory("plant", 1, slot), uart("\u{1}", slot)] {
        assert_eq!(block_on(guest.pci.add_link(&wrong)), Err(Errno::Invalid));
    }
    let taken = memory("plant", SIZE, UART_SLOT);
    assert_eq!(block_on(guest.pci.add_link(&taken)), Err(Errno::Busy));

    let moved = memory("hv:/plant", SIZE, slot);
    assert_eq!(block_on(guest.pci.add_link(&moved)), Ok(()));
    assert_eq!(guest.config(SLOT, 0), None);
    assert_eq!(guest.mapped()[0].0, 0x8200_0000..0x8210_0000);
    listen(&guest, slot);
    service.write(service.bar(SLOT, 0) + 12, 1 << 16);
    assert_eq!(guest.state().messages.len(), 1);

    assert_eq!(block_on(guest.pci.remove_link(&moved)), Ok(()));
    assert_eq!(block_on(guest.pci.remove_link(&moved)), Err(Errno::NoDevice));
    assert_eq!(guest.mapped(), []);
    assert_eq!(block_on(guest.pci.remove_link(&uart("", UART_SLOT))), Ok(()));
    assert_eq!(guest.config(UART_SLOT, 0), None);
    assert_eq!(block_on(guest.pci.add_link(&uart("", UART_SLOT))), Ok(()));
    assert_eq!(guest.config(UART_SLOT, 0), Some(0x9900_9710));
}
