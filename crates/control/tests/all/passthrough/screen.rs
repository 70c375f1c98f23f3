//! Firmware's screen goes with the function that shows it.

use bulkhead_abi::PciDevice;
use bulkhead_loader::{ColorField, Framebuffer, VideoMode};
use bulkhead_scenario::VmKind::{PostLaunched, PreLaunched, Service};
use bulkhead_types::{Space, Width, pci::COMMAND};

use super::rig::*;
use crate::fake::hardware::FakeHardware;

/// `OTHER_CARD` is the VGA that firmware uses, and `CARD` a second one.
fn board_in(mode: VideoMode) -> FakeHardware {
    let hardware = board([(CARD, CARD_BAR), (OTHER_CARD, OTHER_BAR)].map(|(at, bar)| {
        let vga = plain(0x03_00_00, bar, 0x10_0000, if at == CARD { 16 } else { 17 });
        vga.write(COMMAND, Width::Word, if at == CARD { 0b10 } else { 0b11 });
        (at, vga)
    }));
    FakeHardware { video_mode: Some(mode), ..hardware }
}

fn reaches_vga(vm: &FakeVm) -> [bool; 2] {
    [(Space::Port, 0x3d4), (Space::Mmio, 0xb_8000)]
        .map(|(space, address)| vm.access(space, address, Width::Word, 0x0741))
}

#[test]
fn the_service_vm_has_the_vga_only_while_it_has_its_function() {
    let vms = [vm("service", Service, &[]), vm("guest", PostLaunched, &[])];
    let rig = Rig::new(scenario(vms), board_in(VideoMode::BIOS));
    assert!(!rig.hardware.state().is_screen_given_up);
    let (service, guest) = (rig.boot(0), rig.create(1));
    assert!(rig.hardware.state().is_screen_given_up);
    assert_eq!(reaches_vga(&service), [true; 2]);
    assert_eq!(rig.hardware.state().registers[&0xb_8000], 0x0741);
    assert!(!service.access(Space::Mmio, 0xb_ffff, Width::Word, 0));

    let request =
        PciDevice { physical_bdf: OTHER_CARD.0, virtual_bdf: SLOT.0, ..Default::default() };
    rig.handover(1).assign_function(&request).unwrap();
    assert_eq!([&service, &guest].map(|vm| reaches_vga(vm)), [[false; 2]; 2]);
    rig.release(1);
    assert_eq!(reaches_vga(&service), [true; 2]);
}

#[test]
fn a_framebuffer_is_shown_to_no_vm_that_lacks_it_and_nobody_draws_over_its_owner() {
    let mode = VideoMode::Framebuffer(Framebuffer {
        address: OTHER_BAR,
        pitch: 2560,
        width: 640,
        height: 400,
        bits_per_pixel: 32,
        colors: [16, 8, 0].map(|position| ColorField { position, size: 8 }),
    });
    for (given, owns_screen) in [(CARD, false), (OTHER_CARD, true)] {
        let vms = [vm("panel", PreLaunched, &[given]), vm("service", Service, &[])];
        let rig = Rig::new(scenario(vms), board_in(mode));
        assert_eq!(rig.boot(0).pci.assignment.video_mode(), None);
        assert_eq!(rig.hardware.state().is_screen_given_up, owns_screen);
        let service = rig.boot(1);
        assert_eq!(service.pci.assignment.video_mode(), (!owns_screen).then_some(mode));
        assert_eq!(reaches_vga(&service), [false; 2]);
    }
}
