//! What a guest can and cannot do to a physical function.

use bulkhead_devices::pci::registers::{self, COMMAND};
use bulkhead_devices::{Space, Width};
use bulkhead_scenario::{Bdf, MmioPassthrough, PortPassthrough, Size, VmKind};
use bulkhead_types::task::block_on;
use bulkhead_vmm::vm::{ShutdownReason, State};
use proptest::prelude::*;

use super::rig::*;
use crate::fake::{self, hardware::EXPRESS};

const BUS_MASTER: u32 = 1 << 2;

#[test]
fn a_bar_is_mapped_around_its_msix_table_and_follows_the_guest() {
    let (rig, vm) = Rig::with_card();
    for at in [0x8000_0000, 0x9000_0000] {
        vm.configure(SLOT, registers::bar(0), at as u32);
        let expected = [(at..at + 0x2000, CARD_BAR), (at + 0x3000..at + 0x4000, CARD_BAR + 0x3000)];
        assert_eq!(vm.mapped(), expected);
    }
    assert_eq!(rig.physical(CARD, registers::bar(0)) & !0xf, CARD_BAR as u32);
    vm.configure(SLOT, COMMAND, 0);
    assert_eq!(vm.mapped(), []);
}

#[test]
fn registers_and_pending_bits_beside_the_table_are_real_but_the_table_is_not() {
    let (rig, vm) = Rig::with_card();
    let bar = vm.bar(SLOT, 0);
    rig.hardware.state().registers.insert(CARD_BAR + PENDING, 5);
    assert_eq!(vm.read(bar + PENDING), Some(5));
    for offset in [TABLE - 4, TABLE, TABLE + 60, TABLE + 64] {
        vm.write(bar + offset, 0xfee0_0000);
    }
    vm.access(Space::Mmio, bar + TABLE - 4, Width::Qword, u64::MAX);
    assert_eq!(vm.read(bar + TABLE), Some(0xfee0_0000));
    let expected = [(TABLE - 4, 0xfee0_0000), (TABLE + 64, 0xfee0_0000), (PENDING, 5)];
    let expected = expected.map(|(offset, value)| (CARD_BAR + offset, value));
    assert_eq!(rig.hardware.state().registers, expected.into());
}

#[test]
fn a_small_bar_is_mapped_only_if_it_has_its_page_to_itself() {
    let third = Bdf::new(0, 6, 0);
    let bars = [(CARD, CARD_BAR), (OTHER_CARD, OTHER_BAR), (third, OTHER_BAR + 0x100)];
    let hardware = board(bars.map(|(at, address)| (at, plain(0, address, 0x100, 16))));
    let control = vm("control", VmKind::PreLaunched, &[CARD, OTHER_CARD, third]);
    let rig = Rig::new(scenario([control]), hardware);
    let vm = rig.boot(0);
    assert_eq!(vm.mapped(), [(0x8000_0000..0x8000_1000, CARD_BAR)]);
    vm.write(vm.bar(Bdf::new(0, 11, 0), 0) + 8, 7);
    assert_eq!(rig.hardware.state().registers[&(OTHER_BAR + 0x108)], 7);
}

#[test]
fn the_devices_own_registers_go_through_but_not_phantom_functions_or_sr_iov() {
    let mut hardware = board([(CARD, card(CARD_BAR))]);
    let capabilities = [(0x100, 0x1401_0001), (0x140, 0x1801_0010), (0x180, 0x1_0003)];
    hardware.extended = capabilities.map(|(at, header)| ((CARD, at), header)).into();
    let control = vm("control", VmKind::PreLaunched, &[CARD]);
    let rig = Rig::new(scenario([control]), hardware);
    let vm = rig.boot(0);
    vm.configure(SLOT, 0xf0, 0x1234);
    vm.configure(SLOT, EXPRESS + 8, 0x7fff);
    vm.configure(SLOT, 0x148, 1);
    assert_eq!(rig.physical(CARD, 0xf0), 0x1234);
    assert_eq!(rig.physical(CARD, EXPRESS + 8), 0x7d1f);
    let headers = capabilities.map(|(at, _)| vm.config(SLOT, at).unwrap());
    assert_eq!(headers, [0x1401_0001, 0x1801_0000, 0x1_0003]);
}

#[test]
fn a_device_is_reset_before_its_vm_starts_and_when_it_stops() {
    let (rig, vm) = Rig::with_card();
    assert_eq!(rig.hardware.state().resets, [CARD]);
    vm.route_msi(SLOT, message(0, 0x40));
    assert_ne!(rig.physical(CARD, COMMAND) & BUS_MASTER, 0);
    vm.stop();
    assert_eq!(rig.hardware.state().resets, [CARD, CARD]);
    assert_eq!(rig.physical(CARD, COMMAND) & BUS_MASTER, 0);
    assert_eq!(rig.physical(CARD, registers::bar(0)) & !0xf, CARD_BAR as u32);
    assert!(rig.iommu().state().entries.is_empty());
}

#[test]
fn a_vm_that_stops_leaves_its_cpu_free_while_its_device_is_reset() {
    let mut control = fake::config("control", VmKind::PreLaunched, &[1]);
    control.passthrough = vm("", VmKind::PreLaunched, &[CARD]).passthrough;
    let vms = [control, fake::config("other", VmKind::PreLaunched, &[0])];
    let mut rig = fake::Rig::on_board(scenario(vms), board([(CARD, card(CARD_BAR))])).unwrap();
    rig.host.board().spins = 0;
    rig.vm(0).stop(ShutdownReason::Stopped);
    rig.pass(109);
    assert_eq!(rig.vm(0).state(), State::Draining(ShutdownReason::Stopped));
    rig.pass(10);
    assert_eq!(rig.vm(0).state(), State::Off);
    assert_eq!(rig.hardware.state().resets, [CARD, CARD]);
    assert_eq!(rig.host.board().spins, 0);
    let real_bar = rig.hardware.functions[&CARD].decoded(0);
    assert_eq!(real_bar, Some(CARD_BAR..CARD_BAR + 0x4000));
}

#[test]
fn a_guest_that_does_not_wait_for_its_reset_cannot_make_the_device_decode_at_zero() {
    let (rig, vm) = Rig::with_card();
    for lost in 0..4 {
        vm.configure(SLOT, EXPRESS + 8, 1 << 15);
        rig.hardware.state().writes_to_drop = lost;
        vm.configure(SLOT, COMMAND, 0b10);
        let is_placed = rig.physical(CARD, registers::bar(0)) & !0xf == CARD_BAR as u32;
        assert_eq!(rig.physical(CARD, COMMAND) & 0b10 != 0, is_placed, "{lost} writes lost");
    }
}

#[test]
fn dma_reaches_the_vms_ram_as_it_is_now_and_nothing_else() {
    let (rig, vm) = Rig::with_card();
    assert_eq!(rig.iommu().translate(CARD, 0x5000), Some(ram_of(0) + 0x5000));
    assert_eq!(rig.iommu().translate(CARD, ram_of(1)), None);
    block_on(vm.memory.clear());
    assert_eq!(rig.iommu().translate(CARD, 0x5000), None);
    vm.add_ram(claim(rig.memory, 0, ram_of(7)));
    assert_eq!(rig.iommu().translate(CARD, 0x5000), Some(ram_of(7) + 0x5000));
}

#[test]
fn listed_ports_and_registers_reach_the_board_and_others_do_not() {
    let mut control = vm("control", VmKind::PreLaunched, &[]);
    let (port, count) = (0x300, 4);
    control.passthrough.ports = vec![PortPassthrough { port, count }];
    control.passthrough.mmio = vec![MmioPassthrough {
        address: 0xfed4_0000,
        size: Size(0x5000),
        guest_address: Some(0xd000_0000),
    }];
    let rig = Rig::new(scenario([control]), board([]));
    let vm = rig.boot(0);
    assert_eq!(vm.mapped(), [(0xd000_0000..0xd000_5000, 0xfed4_0000)]);
    let out = |port| vm.access(Space::Port, port, Width::Word, 9);
    assert_eq!([0x2ff, 0x302, 0x303].map(out), [false, true, false]);
    assert_eq!(rig.hardware.state().registers, [(0x302, 9)].into());
}

#[test]
fn the_shell_lists_owners_and_interrupts() {
    let (rig, vm) = Rig::with_card();
    vm.route_msi(SLOT, message(1, 0x40));
    let lines = rig.passthrough.describe_devices().chain(rig.passthrough.describe_interrupts());
    let text: String = lines.map(|line| line + "\n").collect();
    assert!(text.contains("00:04.0  1234:5678  020000  control\n"), "{text}");
    let route = "control: 00:04.0 MSI -> CPU 1 vector 0x30 -> vector 0x40, 0 taken";
    assert!(text.contains(route), "{text}");
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]
    #[test]
    fn no_write_moves_the_real_bar_or_maps_anything_else(writes in prop::collection::vec(
        (
            prop_oneof![4..0x1cu64, 0x40..0xa0u64, 0x100..0x110u64, TABLE - 8..TABLE + 72],
            prop::sample::select(vec![Width::Byte, Width::Word, Width::Dword, Width::Qword]),
            prop_oneof![any::<u64>(), Just(u64::MAX), Just(0xfee0_1000), 0..8u64],
        ),
        0..200,
    )) {
        let (rig, vm) = Rig::with_card();
        for (offset, width, value) in writes {
            let base = match offset {
                ..0x1000 => 0xe000_0000 + (u64::from(SLOT.0) << 12),
                _ => vm.bar(SLOT, 0),
            };
            vm.access(Space::Mmio, base + offset, width, value);
            vm.pci.read(&*vm, Space::Mmio, base + offset, width);
            let real_bar = u64::from(rig.physical(CARD, registers::bar(0)) & !0xf);
            prop_assert!(real_bar == CARD_BAR || rig.physical(CARD, COMMAND) & 0b10 == 0);
            prop_assert!([0, 0xfee0_0010].contains(&rig.physical(CARD, MSI + 4)));
            for (range, host) in &vm.mapped() {
                let part = (host - CARD_BAR, range.end - range.start);
                prop_assert!([(0, 0x2000), (0x3000, 0x1000)].contains(&part));
            }
            prop_assert!(rig.iommu().state().entries.len() <= 5);
        }
    }
}
