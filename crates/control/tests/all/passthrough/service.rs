//! What the Service VM has, and how it lends that to a post-launched VM.

use std::sync::Arc;

use bulkhead_abi::{Errno, MmioDevice, PassthroughInterrupt, PciDevice};
use bulkhead_devices::pci::registers::{self, COMMAND, HEADER_TYPE};
use bulkhead_devices::{Space, Width};
use bulkhead_loader::IntxRoute;
use bulkhead_scenario::VmKind::{PostLaunched, PreLaunched, Service};
use bulkhead_scenario::{Bdf, MmioPassthrough, PortPassthrough, Size};
use bulkhead_types::pci::bridge;
use bulkhead_types::task::block_on;

use super::rig::*;

const ID: Option<u64> = Some(0x5678_1234);
const SAFETY_CARD: Bdf = Bdf::new(0, 6, 0);
const TPM: u64 = 0xfed4_0000;

#[test]
fn the_service_vm_finds_the_rest_of_the_board_in_place() {
    let (bridge, behind, second_port) = (Bdf::new(0, 3, 0), Bdf::new(1, 1, 0), Bdf(CARD.0 + 1));
    let mut first_port = card(0xfd00_0000);
    first_port.define(HEADER_TYPE, Width::Byte, registers::MULTI_FUNCTION, 0);
    let hardware = board([
        (bridge, bridge_to(1)),
        (behind, plain(0, CARD_BAR, 0x1000, 19)),
        (CARD, first_port),
        (second_port, card(0xfd10_0000)),
    ]);
    let vms = [vm("safety", PreLaunched, &[CARD]), vm("service", Service, &[])];
    let rig = Rig::new(scenario(vms), hardware);
    let service = rig.boot(1);

    assert_eq!(service.config(behind, 0), ID);
    assert_eq!(service.config(second_port, 0), ID);
    assert_eq!(service.config(CARD, 0), Some(0x1b36), "only a placeholder");
    let mapped = service.mapped();
    assert_eq!(mapped.len(), 3);
    assert!((mapped.iter()).all(|(at, host)| at.start == *host && *host >= 0xfd10_0000));
    assert_eq!(rig.iommu().translate(behind, 0), Some(ram_of(1)));
    assert_eq!(rig.iommu().translate(CARD, 0), None);
    assert_eq!(rig.hardware.state().resets, [CARD]);

    service.configure(bridge, bridge::MEMORY_WINDOW, 0);
    assert_eq!(service.config(bridge, 0x20), Some(0xfe10_fe00));
    assert_eq!(rig.physical(bridge, bridge::MEMORY_WINDOW), 0xfe10_fe00);

    let root = service.pci.root();
    let windows = [0x8000_0000..0xb000_0000, 0xc000_0000..0xfec0_0000];
    assert_eq!(root.memory_windows[..2], windows);
    let (slot, pin, gsi) = (1, 0, 19);
    assert_eq!(root.buses[0].intx, [IntxRoute { slot, pin, gsi }]);
}

#[test]
fn the_service_vm_has_only_the_ports_of_devices_that_are_spare() {
    let mut safety = vm("safety", PreLaunched, &[]);
    let (port, count) = (0x3e8, 8);
    safety.passthrough.ports = vec![PortPassthrough { port, count }];
    let ide = board([(CARD, plain(0x01_01_80, CARD_BAR, 0x1000, 0))]);
    let rig = Rig::new(scenario([safety, vm("service", Service, &[])]), ide);
    let service = rig.boot(1);
    let has = |port| service.pci.write(&*service, Space::Port, port, Width::Byte, 0);
    assert!([0x2f8, 0x378, 0x1f7, 0x376].into_iter().all(has));
    assert!(![0x3f8, 0x3e8, 0x64, 0x92, 0xb2, 0x604, 0xcf9].into_iter().any(has));
    assert!(rig.hardware.state().lines.keys().eq(&[3, 7, 14, 15]));
}

/// The Service VM has two cards on one line, and a TPM.
struct Lending {
    rig: Rig,
    service: Arc<FakeVm>,
    guest: Arc<FakeVm>,
}

impl Lending {
    fn new() -> Self {
        let mut service = vm("service", Service, &[]);
        service.passthrough.mmio =
            vec![MmioPassthrough { address: TPM, size: Size::PAGE, guest_address: None }];
        let others = [vm("guest", PostLaunched, &[]), vm("rival", PostLaunched, &[])];
        let vms = [service].into_iter().chain(others);
        let vms = vms.chain([vm("safety", PreLaunched, &[SAFETY_CARD])]);
        let bars = [(CARD, CARD_BAR), (OTHER_CARD, OTHER_BAR), (SAFETY_CARD, 0xfd00_0000)];
        let rig = Rig::new(scenario(vms), board(bars.map(|(at, bar)| (at, card(bar)))));
        Self { service: rig.boot(0), guest: rig.create(1), rig }
    }

    fn to(&self, vm: usize) -> WaitingHandover {
        self.rig.handover(vm)
    }

    fn service_maps(&self, host: u64) -> bool {
        self.service.mapped().iter().any(|m| m.1 == host)
    }
}

fn request(function: Bdf, slot: Bdf) -> PciDevice {
    PciDevice { physical_bdf: function.0, virtual_bdf: slot.0, ..PciDevice::default() }
}

#[test]
fn a_lent_device_leaves_the_service_vm_and_comes_back_reset() {
    let lending = Lending::new();
    let Lending { rig, service, .. } = &lending;
    service.configure(CARD, registers::bar(0), 0xc000_0000);
    service.route_msi(CARD, message(0, 0x40));
    let mut guest = lending.guest.clone();
    for life in 1..=2 {
        let mut placed = request(CARD, SLOT);
        placed.bars[0] = 0x9000_0004;
        lending.to(1).assign_function(&placed).unwrap();
        assert_eq!(service.config(CARD, 0), None);
        assert!(!lending.service_maps(CARD_BAR));
        assert_eq!(rig.physical(CARD, COMMAND) & 0b100, 0);
        block_on(guest.pci.reset());
        assert_eq!(guest.config(SLOT, 0), ID);
        assert_eq!(guest.mapped()[0], (0x9000_0000..0x9000_2000, CARD_BAR));
        assert_eq!(rig.iommu().translate(CARD, 0), Some(ram_of(1)));

        rig.release(1);
        assert_eq!(guest.mapped(), []);
        assert_eq!(Arc::strong_count(&guest), 3 - life, "the VM can be dropped");
        assert_eq!(rig.hardware.state().resets[1..], vec![CARD; 2 * life]);
        assert_eq!(service.bar(CARD, 0), 0xc000_0000);
        assert!(lending.service_maps(CARD_BAR));
        assert_eq!(rig.iommu().translate(CARD, 0), Some(ram_of(0)));
        guest = rig.create(1);
    }
}

#[test]
fn a_device_belongs_to_one_vm_at_a_time() {
    let lending = Lending::new();
    let assign = |vm, function, slot| lending.to(vm).assign_function(&request(function, slot));
    let deassign = |vm| lending.to(vm).deassign_function(&request(CARD, SLOT));
    assert_eq!(assign(1, CARD, SLOT), Ok(()));
    assert_eq!(assign(1, CARD, Bdf(SLOT.0 + 8)), Err(Errno::Busy));
    assert_eq!(assign(2, CARD, SLOT), Err(Errno::Busy));
    assert_eq!(assign(2, SAFETY_CARD, SLOT), Err(Errno::Busy));
    assert_eq!(assign(1, OTHER_CARD, SLOT), Err(Errno::Busy));
    assert_eq!(assign(2, Bdf(0xffff), SLOT), Err(Errno::NoDevice));
    assert_eq!(lending.service.config(OTHER_CARD, 0), ID);
    assert_eq!(deassign(2), Err(Errno::NoDevice));
    assert_eq!(deassign(1), Ok(()));
    assert_eq!(assign(2, CARD, SLOT), Ok(()));
    assert!([0, 3, 4].iter().all(|&vm| lending.rig.passthrough.handover(vm).is_none()));
}

#[test]
fn a_line_is_lent_only_once_no_other_vm_uses_it() {
    let lending = Lending::new();
    let intx = PassthroughInterrupt {
        physical_bdf: CARD.0,
        virtual_bdf: SLOT.0,
        virtual_pin: 17,
        ..PassthroughInterrupt::default()
    };
    let route = |connect| lending.to(1).route_intx(&intx, connect);
    assert_eq!(route(true), Err(Errno::NoDevice));
    lending.to(1).assign_function(&request(CARD, SLOT)).unwrap();
    assert_eq!(route(true), Err(Errno::Busy));
    (lending.to(1).assign_function(&request(OTHER_CARD, Bdf(0x50)))).unwrap();
    assert_eq!(route(true), Ok(()));
    block_on(lending.guest.pci.reset());
    let line = || lending.rig.hardware.state().lines.get(&11).copied();
    lending.rig.passthrough.interrupt(line().unwrap().0.vector);
    assert_eq!(lending.guest.state().irqs, [(17, true)]);
    assert_eq!(route(false), Ok(()));
    assert_eq!(line(), None);
    lending.rig.release(1);
    lending.rig.passthrough.interrupt(line().unwrap().0.vector);
    assert_eq!(lending.service.state().irqs.len(), 1);
}

/// The Service VM, with functions that have only INTx and share line 19, and a VM to lend them to.
fn with_shared_line(functions: &[Bdf]) -> (Rig, Arc<FakeVm>) {
    let bars = functions.iter().zip([CARD_BAR, OTHER_BAR]);
    let hardware = board(bars.map(|(&at, bar)| (at, plain(0, bar, 0x1000, 19))));
    let vms = [vm("service", Service, &[]), vm("guest", PostLaunched, &[])];
    let rig = Rig::new(scenario(vms), hardware);
    let service = rig.boot(0);
    rig.create(1);
    (rig, service)
}

#[test]
fn functions_that_share_a_line_all_get_it_back_when_they_return() {
    const INTX_DISABLE: u32 = 1 << 10;
    let functions = [CARD, OTHER_CARD];
    let (rig, _service) = with_shared_line(&functions);
    for function in functions {
        rig.handover(1).assign_function(&request(function, function)).unwrap();
    }
    rig.release(1);
    assert_eq!(functions.map(|function| rig.physical(function, COMMAND) & INTX_DISABLE), [0, 0]);
}

#[test]
fn lending_a_function_whose_interrupt_is_in_service_lowers_the_pin() {
    let (rig, service) = with_shared_line(&[CARD]);
    let vector = rig.hardware.state().lines[&19].0.vector;
    rig.passthrough.interrupt(vector);
    rig.handover(1).assign_function(&request(CARD, SLOT)).unwrap();
    assert_eq!(service.state().irqs, [(19, true), (19, false)]);
}

#[test]
fn a_function_that_returns_keeps_off_its_line_while_another_vm_has_that() {
    let lending = Lending::new();
    let (physical_bdf, virtual_bdf) = (OTHER_CARD.0, SLOT.0);
    let intx = PassthroughInterrupt { physical_bdf, virtual_bdf, ..Default::default() };
    lending.to(1).assign_function(&request(CARD, SLOT)).unwrap();
    lending.rig.create(2);
    lending.to(2).assign_function(&request(OTHER_CARD, SLOT)).unwrap();
    lending.to(2).route_intx(&intx, true).unwrap();
    let state = || {
        let is_routed = lending.rig.hardware.state().lines.contains_key(&11);
        (is_routed, lending.rig.physical(CARD, COMMAND) & 1 << 10 == 0)
    };
    lending.rig.release(1);
    assert_eq!(state(), (false, false));
    lending.rig.release(2);
    assert_eq!(state(), (true, true));
}

#[test]
fn only_listed_registers_can_be_lent_and_a_refusal_changes_nothing() {
    let lending = Lending::new();
    let device = |target_gpa, host_address| {
        let mut device = MmioDevice::default();
        let first = &mut device.resources[1];
        (first.target_gpa, first.host_address, first.size) = (target_gpa, host_address, 0x1000);
        device
    };
    let wrong = [(TPM, 0x10_0000), (0, TPM), (TPM + 1, TPM), (u64::MAX - 0xfff, TPM)];
    for (gpa, host) in wrong {
        let result = lending.to(1).assign_mmio(&device(gpa, host));
        assert_eq!(result, Err(Errno::Invalid));
        assert!(lending.service_maps(TPM) && lending.guest.mapped().is_empty());
    }
    let right = device(0xd000_0000, TPM);
    assert_eq!(lending.to(1).assign_mmio(&right), Ok(()));
    assert_eq!(lending.guest.mapped(), [(0xd000_0000..0xd000_1000, TPM)]);
    assert!(!lending.service_maps(TPM));
    assert_eq!(lending.to(2).assign_mmio(&right), Err(Errno::Invalid));
    assert_eq!(lending.to(2).deassign_mmio(&right), Err(Errno::NoDevice));
    assert_eq!(lending.to(1).deassign_mmio(&right), Ok(()));
    assert!(lending.service_maps(TPM) && lending.guest.mapped().is_empty());
}
