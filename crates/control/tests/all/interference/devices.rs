//! Bochs has neither an IOMMU nor a device with MSI, so their share of a slice is counted here.

use bulkhead_abi::{GuestFlags, Id, PciDevice};
use bulkhead_devices::pci::{Bar, BarKind, ConfigSpace, Msix, registers};
use bulkhead_devices::{Board, Msi, Space, Width};
use bulkhead_hal::{DEVICE_VECTORS, Exit, Origin};
use bulkhead_scenario::VmKind::{PostLaunched, PreLaunched, Service};
use bulkhead_scenario::{Bdf, PciPassthrough, Scenario, Vm};
use bulkhead_vmm::vm::{ShutdownReason, State};

use crate::fake::cards::{CARD, CARD_BAR, MSIX, OTHER_BAR, OTHER_CARD, SLOT, TABLE, board, card};
use crate::fake::{Rig, Who, config, hardware::accesses};
use crate::post_launched::{SCRATCH, create, start_created};

/// A real board takes about this long for an access to configuration space or an invalidation.
const MICROSECOND: u64 = 1000;
/// A slice of 20 µs, and the piece that is under way when it ends.
const MOST_ACCESSES: u64 = 50;
const MOST_VECTORS: u32 = 2048;

fn largest_card(address: u64) -> ConfigSpace {
    let mut card = card(address);
    card.add_bar(0, Bar::new(BarKind::Memory64, 0x1_0000));
    card.place_bar(0, address);
    card.define(MSIX + 2, Width::Word, MOST_VECTORS - 1, Msix::ENABLE);
    card
}

fn with_card(mut vm: Vm, address: Bdf) -> Vm {
    vm.passthrough.pci = vec![PciPassthrough { address, ..PciPassthrough::default() }];
    vm
}

fn configure(rig: &mut Rig, who: Who, slot: Bdf, offset: u16, value: u32) {
    // Through an exit, this would wait for a device model.
    let (vm, address) = (rig.vm(who.0), 1 << 31 | u64::from(slot.0) << 8 | u64::from(offset));
    vm.pci.write(&*vm, Space::Port, 0xcf8, Width::Dword, address);
    rig.out(who, 0xcfc, 4, value.into());
    // The next instruction runs only when the write has had all its effects.
    rig.inb(who, 0x21);
}

/// Unmasks so many vectors, and then turns MSI-X on.
fn enable_vectors(rig: &mut Rig, id: usize, slot: Bdf, count: u64) {
    let vm = rig.vm(id);
    configure(rig, (id, 0), slot, registers::bar(0), 0x9000_0000);
    configure(rig, (id, 0), slot, registers::bar(1), 0);
    configure(rig, (id, 0), slot, registers::COMMAND, 0b110);
    for entry in (0..count).map(|vector| 0x9000_0000 + TABLE + 16 * vector) {
        for (offset, value) in [(0, 0xfee0_0000), (8, 0x40), (12, 0)] {
            assert!(vm.pci.write(&*vm, Space::Mmio, entry + offset, Width::Dword, value));
        }
    }
    configure(rig, (id, 0), slot, MSIX, Msix::ENABLE << 16);
}

/// How many MSI-X vectors have an IRTE.
fn routes(rig: &Rig) -> usize {
    let entries = &rig.hardware.iommu.unwrap().state().entries;
    entries.values().filter(|entry| matches!(entry, Some((Origin::Requester(_), ..)))).count()
}

#[test]
fn the_whole_life_of_the_largest_msix_table_on_a_board_of_many_functions_goes_in_short_slices() {
    let vms = vec![
        config("service", Service, &[0]),
        with_card(config("guest", PostLaunched, &[1]), CARD),
    ];
    let others =
        (8..28).map(|slot| (Bdf::new(0, slot, 0), card(OTHER_BAR + (u64::from(slot) << 16))));
    let hardware = board(others.chain([(CARD, largest_card(CARD_BAR))]));
    let mut rig = Rig::on_board(Scenario { vms, ..Scenario::default() }, hardware).unwrap();
    rig.host.board().ticks_per_access = MICROSECOND;
    rig.most_accesses_in_a_turn();
    let before = accesses();
    let check = |rig: &Rig, what| {
        let most = rig.most_accesses_in_a_turn();
        assert!((1..=MOST_ACCESSES).contains(&most), "{what}: {most} accesses in one turn");
    };

    assert_eq!(create(&mut rig, "guest", GuestFlags::empty()), 0);
    let function = PciDevice { physical_bdf: CARD.0, virtual_bdf: SLOT.0, ..PciDevice::default() };
    assert_eq!(rig.call(Id::AssignPciDevice, 1, rig.poke(0, SCRATCH + 0x1000, &function)), 0);
    assert_eq!(rig.hardware.state().resets, [CARD]);
    check(&rig, "assigning");
    start_created(&mut rig);
    enable_vectors(&mut rig, 1, SLOT, 150);
    assert_eq!(routes(&rig), 150);
    check(&rig, "enabling");
    configure(&mut rig, (1, 0), SLOT, 0x48, 1 << 15);
    assert_eq!((routes(&rig), rig.hardware.state().resets.len()), (0, 2));
    check(&rig, "the guest's own reset");
    enable_vectors(&mut rig, 1, SLOT, 150);
    assert_eq!(rig.call(Id::DestroyVm, 1, 0), 0);
    assert_eq!((routes(&rig), rig.hardware.state().resets.len()), (0, 3));
    check(&rig, "destroying");
    let service = rig.vm(0);
    service.stop(ShutdownReason::Reboot);
    rig.until(|| service.state() == State::Running);
    check(&rig, "restarting the Service VM");
    assert!(accesses() - before > 100 * MOST_ACCESSES);
}

/// Two VMs with a card each on CPU 1, of which the second has this priority.
fn sharing(priority: u8) -> Rig {
    let vm = |name, address, priority| Vm {
        priority,
        share_cpus: Some(true),
        ..with_card(config(name, PreLaunched, &[1]), address)
    };
    let vms = vec![vm("first", CARD, 0), vm("second", OTHER_CARD, priority)];
    let cards = [(CARD, largest_card(CARD_BAR)), (OTHER_CARD, largest_card(OTHER_BAR))];
    Rig::on_board(Scenario { vms, ..Scenario::default() }, board(cards)).unwrap()
}

#[test]
fn a_vm_cannot_take_the_host_vectors_that_are_kept_for_its_neighbour() {
    let mut rig = sharing(0);
    let kept = DEVICE_VECTORS.len() / 4;
    enable_vectors(&mut rig, 0, SLOT, 400);
    assert_eq!(routes(&rig), DEVICE_VECTORS.len() - kept);
    assert!(rig.log().contains("gets no vector"));
    enable_vectors(&mut rig, 1, SLOT, kept as u64);
    assert_eq!(routes(&rig), DEVICE_VECTORS.len());
    assert!(!rig.log().contains("gets no vector"));
}

#[test]
fn a_device_of_a_vm_that_is_outranked_is_masked_after_one_interrupt_and_for_a_while() {
    let mut rig = sharing(9);
    rig.exit((1, 0), Exit::Halt, &[]).unwrap();
    enable_vectors(&mut rig, 0, SLOT, 1);
    let is_masked = |rig: &Rig| rig.hardware.state().registers[&(CARD_BAR + TABLE + 12)] & 1 != 0;
    let interrupt = |rig: &mut Rig| {
        rig.host.board().cpu = 1;
        rig.vmm.pci.passthrough.interrupt(DEVICE_VECTORS.start);
        rig.host.board().cpu = 0;
    };
    interrupt(&mut rig);
    assert!(!is_masked(&rig), "while the other VM sleeps");

    let nmi = Msi { address: 0xfee0_0000, data: 4 << 8 };
    rig.vm(1).send_msi(nmi);
    rig.settle();
    interrupt(&mut rig);
    rig.pass(1);
    assert!(is_masked(&rig));
    rig.pass(10);
    assert!(!is_masked(&rig));
}
