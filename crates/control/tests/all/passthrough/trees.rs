//! PCI as real boards have it: root ports, switches, odd bridges, and what firmware leaves undone.
//!
//! The IDs, lines and addresses follow two Coffee Lake and Tiger Lake boards, in the dumps that
//! Project ACRN publishes.

use bulkhead_devices::Width;
use bulkhead_devices::pci::ConfigSpace;
use bulkhead_loader::{AboveBus, IntxRoute};
use bulkhead_scenario::VmKind::{PostLaunched, PreLaunched, Service};
use bulkhead_scenario::{Bdf, PciLine, ResetMethod, Scenario, Size, Vm};
use bulkhead_types::pci::{self, COMMAND, bridge, capability};

use super::rig::*;
use crate::fake::hardware::{EXPRESS, FakeHardware};

const INTX_DISABLE: u32 = 1 << 10;
const ROOT_PORT: u8 = 4;
const UPSTREAM: u8 = 5;
const DOWNSTREAM: u8 = 6;
/// Source validation, both kinds of redirection, and upstream forwarding.
const ISOLATING: u32 = 0x1d;
const ACS: u16 = 0x100;

fn as_model(vendor: u32, device: u32, mut config: ConfigSpace) -> ConfigSpace {
    config.define(pci::VENDOR, Width::Dword, device << 16 | vendor, 0);
    config
}

fn multi_function(mut config: ConfigSpace) -> ConfigSpace {
    let header_type = config.read(pci::HEADER_TYPE, Width::Byte) | pci::MULTI_FUNCTION;
    config.define(pci::HEADER_TYPE, Width::Byte, header_type, 0);
    config
}

/// A PCI Express bridge to `bus`, with a window of one MiB.
fn port(kind: u8, bus: u8, window: u32) -> ConfigSpace {
    let mut config = bridge_to(bus);
    let mut body = [0; 58];
    body[0] = kind << 4;
    assert_eq!(config.add_capability(capability::EXPRESS, &body), EXPRESS);
    config.define(bridge::MEMORY_WINDOW, Width::Dword, window | window >> 16, 0);
    config
}

/// Gives a function ACS, with its control register this far into the capability.
fn add_acs(hardware: &mut FakeHardware, at: Bdf, control: u16) {
    hardware.extended.insert((at, ACS), 0x1_000d);
    hardware.extended.insert((at, ACS + 4), 0x1f);
    hardware.extended_controls.push((at, ACS + control));
}

fn real_board(functions: impl IntoIterator<Item = (Bdf, ConfigSpace)>) -> FakeHardware {
    FakeHardware { is_real_board: true, ..board(functions) }
}

fn with_lines(mut scenario: Scenario, lines: &[(Bdf, u32)]) -> Scenario {
    let line = |&(address, irq)| PciLine { address, vendor: 0x1234, device: 0x5678, irq };
    scenario.hypervisor.pci_lines = lines.iter().map(line).collect();
    scenario
}

fn service_alone() -> Scenario {
    scenario([vm("service", Service, &[])])
}

fn beside_service(device: Bdf) -> Scenario {
    scenario([vm("control", PreLaunched, &[device]), vm("service", Service, &[])])
}

#[track_caller]
fn assert_refused(scenario: Scenario, hardware: FakeHardware, cause: &str) {
    let refusals = Rig::try_new(scenario, hardware).err().expect("it is accepted");
    assert!(refusals.len() == 1 && refusals[0].contains(cause), "{refusals:#?}");
}

#[test]
fn a_real_boards_lines_come_from_its_file_and_never_from_the_register() {
    let smbus = Bdf::new(0, 0x1f, 0);
    let hardware =
        || real_board([(CARD, card(CARD_BAR)), (smbus, plain(0x0c_05_00, OTHER_BAR, 0x100, 11))]);
    let lines_of = |scenario| {
        let rig = Rig::new(scenario, hardware());
        rig.boot(0);
        let lines = Vec::from_iter(rig.hardware.state().lines.keys().copied());
        let is_silenced = rig.physical(smbus, COMMAND) & INTX_DISABLE != 0;
        (Vec::from_iter(lines.into_iter().filter(|line| ![3, 7].contains(line))), is_silenced)
    };
    assert_eq!(lines_of(service_alone()), (vec![], true));
    assert_eq!(lines_of(with_lines(service_alone(), &[(smbus, 16)])), (vec![16], false));

    let mut for_another_card = with_lines(service_alone(), &[(smbus, 16)]);
    for_another_card.hypervisor.pci_lines[0].device += 1;
    assert_eq!(lines_of(for_another_card), (vec![], true));

    let mut shared = with_lines(beside_service(CARD), &[(smbus, 16)]);
    shared.vms[0].passthrough.pci[0].irq = Some(16);
    assert_refused(shared, hardware(), "shares interrupt line 16 with service");
}

#[test]
fn root_ports_of_one_slot_have_lines_of_their_own() {
    let ports = [Bdf::new(0, 0x1c, 0), Bdf::new(0, 0x1c, 7)];
    let cards = [Bdf::new(9, 0, 0), Bdf::new(10, 0, 0)];
    let hardware = real_board([
        (ports[0], multi_function(port(ROOT_PORT, 9, 0xa120_0000))),
        (ports[1], port(ROOT_PORT, 10, 0xa110_0000)),
        (cards[0], plain(0, 0xa120_0000, 0x1000, 11)),
        (cards[1], plain(0, 0xa110_0000, 0x1000, 11)),
    ]);
    let rig = Rig::new(with_lines(service_alone(), &[(cards[0], 18), (cards[1], 40)]), hardware);
    let service = rig.boot(0);
    for (bus, (function, gsi)) in service.pci.root().buses.iter().zip([(0, 18), (7, 40)]) {
        assert_eq!(bus.above, AboveBus::Bridge { bus: 0, slot: 0x1c, function });
        assert_eq!(bus.intx, [IntxRoute { slot: 0, pin: 0, gsi }]);
    }
    let vector = rig.hardware.state().lines[&40].0.vector;
    rig.passthrough.interrupt(vector);
    assert_eq!(service.state().irqs, [(40, true)]);
}

#[test]
fn another_root_bus_has_windows_of_its_own() {
    let (root_port, behind) = (Bdf::new(0x80, 0, 0), Bdf::new(0x81, 0, 0));
    let hardware =
        board([(root_port, port(ROOT_PORT, 0x81, 0xd000_0000)), (behind, card(0xd000_0000))]);
    let service = Rig::new(service_alone(), hardware).boot(0);
    let (root, window) = (service.pci.root(), 0xd000_0000..0xd010_0000);
    assert!(root.memory_windows.iter().all(|other| !other.contains(&window.start)));
    let above = AboveBus::Root { memory_windows: vec![window], io_windows: vec![] };
    assert_eq!((root.buses[0].number, &root.buses[0].above), (0x80, &above));
    assert_eq!(root.buses[1].above, AboveBus::Bridge { bus: 0x80, slot: 0, function: 0 });
}

#[test]
fn bars_that_firmware_left_at_zero_get_pages_of_their_own() {
    let i2c = [Bdf::new(0, 0x15, 0), Bdf::new(0, 0x15, 1)];
    let (root_port, behind) = (Bdf::new(0, 0x1c, 0), Bdf::new(9, 0, 0));
    let hardware = board([
        (CARD, plain(0, 0xa184_2000, 0x100, 16)),
        (i2c[0], multi_function(plain(0x0c_80_00, 0, 0x1000, 17))),
        (i2c[1], plain(0x0c_80_00, 0, 0x1000, 18)),
        (root_port, port(ROOT_PORT, 9, 0xa190_0000)),
        (behind, card(0)),
    ]);
    let rig = Rig::new(beside_service(i2c[1]), hardware);
    let (control, service) = (rig.boot(0), rig.boot(1));
    let real = |function| rig.physical(function, pci::bar(0)) & !0xf;
    assert_eq!([i2c[0], i2c[1], behind].map(real), [0xa184_3000, 0xa184_4000, 0xa190_0000]);
    assert_eq!(service.bar(i2c[0], 0), 0xa184_3000);
    assert_eq!(control.mapped()[0].1, 0xa184_4000);
}

#[test]
fn a_function_that_firmware_left_in_d3_is_woken() {
    let mut asleep = plain(0x0c_80_00, CARD_BAR, 0x1000, 16);
    let control = asleep.add_capability(capability::POWER_MANAGEMENT, &[0; 6]) + 4;
    asleep.define(control, Width::Word, 3, 3);
    let rig = Rig::new(service_alone(), board([(CARD, asleep)]));
    assert_eq!(rig.physical(CARD, control) & 3, 0);
}

#[test]
fn a_fieldbus_card_is_no_bridge_but_the_flash_beside_the_isa_bridge_is_chipset() {
    let [isa, flash, i219] = [0, 5, 6].map(|function| Bdf::new(0, 0x1f, function));
    let hardware = || {
        board([
            (CARD, plain(0x06_80_00, CARD_BAR, 0x1000, 17)),
            (isa, multi_function(plain(0x06_01_00, 0, 0x1000, 0))),
            (flash, plain(0x0c_80_00, 0xfe01_0000, 0x1000, 18)),
            (i219, card(0xa180_0000)),
        ])
    };
    for function in [CARD, i219] {
        let control = Rig::new(beside_service(function), hardware()).boot(0);
        assert_eq!(control.config(SLOT, 0), Some(0x5678_1234));
    }
    assert_refused(beside_service(flash), hardware(), "a part of the chipset");
}

#[test]
fn dma_under_an_undeclared_requester_id_is_translated() {
    let (root_port, asm1083, behind) = (Bdf::new(0, 3, 0), Bdf::new(1, 0, 0), Bdf::new(2, 4, 0));
    let hardware = board([
        (root_port, port(ROOT_PORT, 1, 0xfe10_0000)),
        (asm1083, as_model(0x1b21, 0x1080, bridge_to(2))),
        (behind, plain(0, OTHER_BAR, 0x1000, 17)),
        (CARD, as_model(0x1b4b, 0x9230, card(CARD_BAR))),
    ]);
    let rig = Rig::new(service_alone(), hardware);
    rig.boot(0);
    for requester in [Bdf::new(2, 0, 0), CARD, Bdf(CARD.0 + 1)] {
        assert_eq!(rig.iommu().translate(requester, 0), Some(ram_of(0)), "{requester}");
    }
}

#[test]
fn a_function_cannot_go_to_another_vm_than_the_one_whose_id_it_borrows() {
    let second = Bdf(CARD.0 + 1);
    let marvell = multi_function(as_model(0x1b4b, 0x9123, card(CARD_BAR)));
    let hardware = board([(CARD, marvell), (second, card(OTHER_BAR))]);
    assert_refused(beside_service(CARD), hardware, "cannot tell it apart from 00:04.1");
}

#[test]
fn acs_and_a_resized_bar_outlast_every_reset() {
    const BAR_CONTROL: u16 = 0x148;
    let mut hardware = board([(CARD, card(CARD_BAR))]);
    add_acs(&mut hardware, CARD, 6);
    hardware.extended.insert((CARD, ACS), 0x1401_000d);
    hardware.extended.extend([((CARD, 0x140), 0x1_0015), ((CARD, BAR_CONTROL), 0x0820)]);
    hardware.extended_controls.push((CARD, BAR_CONTROL));
    hardware.state().extended.insert((CARD, BAR_CONTROL), 0x0d20);
    let rig = Rig::new(beside_service(CARD), hardware);
    let kept = || {
        let dword = |offset| rig.hardware.extended_dword(CARD, offset);
        let resets = rig.hardware.state().resets.len();
        (resets, dword(ACS + 4) >> 16, dword(BAR_CONTROL))
    };
    let control = rig.boot(0);
    assert_eq!(kept(), (1, ISOLATING, 0x0d20));
    control.configure(SLOT, EXPRESS + 8, 1 << 15);
    control.configure(SLOT, COMMAND, 0b110);
    assert_eq!(kept(), (2, ISOLATING, 0x0d20));
}

#[test]
fn a_sunrise_point_root_port_has_its_acs_control_further_on() {
    let root_port = Bdf::new(0, 0x1c, 0);
    let mut hardware = board([(root_port, as_model(0x8086, 0xa110, port(ROOT_PORT, 1, 0)))]);
    add_acs(&mut hardware, root_port, 8);
    let rig = Rig::new(service_alone(), hardware);
    assert_eq!(rig.hardware.extended_dword(root_port, ACS + 8), ISOLATING);
}

#[test]
fn ram_under_the_window_of_a_port_without_acs_is_never_used() {
    const WINDOW: u64 = 0xa120_0000;
    let (root_port, behind) = (Bdf::new(0, 0x1c, 0), Bdf::new(9, 0, 0));
    let hardware = || {
        let mut port = port(ROOT_PORT, 9, WINDOW as u32);
        port.define(bridge::PREFETCHABLE_WINDOW, Width::Dword, 0x5060_5040, 0);
        board([(root_port, port), (behind, card(WINDOW))])
    };
    let with = |kind, megabytes: u64| {
        let memory = Some(Size(megabytes << 20));
        scenario([Vm { memory, ..vm("control", kind, &[behind]) }, vm("service", Service, &[])])
    };
    let holes = |scenario, hardware| {
        let holes = Rig::new(scenario, hardware).passthrough.assignment(0).ram_out_of_reach();
        Vec::from_iter(holes.into_iter().map(|hole| (hole.start, hole.end)))
    };
    assert_eq!(holes(with(PreLaunched, 1024), hardware()), []);
    assert_eq!(holes(with(PreLaunched, 2048), hardware()), [(0x5040_0000, 0x5070_0000)]);
    assert_refused(with(PostLaunched, 2048), hardware(), "RAM at 0x50400000");

    let mut isolating = hardware();
    add_acs(&mut isolating, root_port, 6);
    assert_eq!(holes(with(PreLaunched, 2048), isolating), []);
}

const SWITCH: Bdf = Bdf::new(2, 0, 0);
const SWITCH_PORTS: [Bdf; 2] = [Bdf::new(3, 1, 0), Bdf::new(3, 2, 0)];
const SWITCHED_CARD: Bdf = Bdf::new(4, 0, 0);
const SWITCH_MODE: u16 = 0x74;

/// Two network cards behind a Pericom switch, of whose ports these have ACS.
fn switched(with_acs: &[Bdf]) -> FakeHardware {
    let mut upstream = as_model(0x12d8, 0x2608, port(UPSTREAM, 3, 0));
    upstream.define(SWITCH_MODE, Width::Word, 0, 1);
    let mut hardware = board([
        (Bdf::new(0, 0x1b, 0), port(ROOT_PORT, 2, 0)),
        (SWITCH, upstream),
        (SWITCH_PORTS[0], port(DOWNSTREAM, 4, 0xa160_0000)),
        (SWITCH_PORTS[1], port(DOWNSTREAM, 5, 0xa150_0000)),
        (SWITCHED_CARD, card(0xa160_0000)),
        (Bdf::new(5, 0, 0), card(0xa150_0000)),
    ]);
    with_acs.iter().for_each(|&port| add_acs(&mut hardware, port, 6));
    hardware
}

#[test]
fn cards_behind_one_switch_are_divided_only_if_both_ports_have_acs() {
    let rig = Rig::new(beside_service(SWITCHED_CARD), switched(&SWITCH_PORTS));
    assert_eq!(rig.hardware.extended_dword(SWITCH_PORTS[1], ACS + 4) >> 16, ISOLATING);
    assert_eq!(rig.physical(SWITCH, SWITCH_MODE) & 1, 1, "it stores and forwards");
    for port in SWITCH_PORTS {
        let cause = "05:00.0 of service past the IOMMU, as the switch at 02:00.0 lacks ACS";
        assert_refused(beside_service(SWITCHED_CARD), switched(&[port]), cause);
    }
    let mut accepting = beside_service(SWITCHED_CARD);
    accepting.vms[0].passthrough.pci[0].accept_dma_without_iommu = true;
    Rig::new(accepting, switched(&[]));
}

#[test]
fn the_scenario_or_a_known_erratum_chooses_the_reset() {
    let with = |reset| {
        let mut scenario = beside_service(CARD);
        scenario.vms[0].passthrough.pci[0].reset = reset;
        scenario
    };
    let flrs =
        |reset, card| Rig::new(with(reset), board([(CARD, card)])).hardware.state().resets.len();
    let hanging = || as_model(0x8086, 0x1502, card(CARD_BAR));
    assert_eq!(flrs(None, card(CARD_BAR)), 1);
    assert_eq!(flrs(Some(ResetMethod::None), card(CARD_BAR)), 0);
    assert_eq!(flrs(None, hanging()), 0);
    assert_eq!(flrs(Some(ResetMethod::Flr), hanging()), 1);
    for reset in [ResetMethod::Bus, ResetMethod::D3] {
        let hardware = board([(CARD, card(CARD_BAR))]);
        assert_refused(with(Some(reset)), hardware, "does not have the kind of reset");
    }
}

#[test]
fn a_card_whose_msis_need_intx_enabled_has_it_only_on_a_line_of_its_own() {
    let is_disabled = |device, irq| {
        let mut scenario = scenario([vm("control", PreLaunched, &[CARD])]);
        scenario.vms[0].passthrough.pci[0].irq = irq;
        let rig =
            Rig::new(scenario, real_board([(CARD, as_model(0x14e4, device, card(CARD_BAR)))]));
        rig.boot(0).route_msi(SLOT, message(0, 0x40));
        rig.physical(CARD, COMMAND) & INTX_DISABLE != 0
    };
    assert!(!is_disabled(0x1678, Some(16)));
    assert!(is_disabled(0x1678, None));
    assert!(is_disabled(0x1657, Some(16)));
}
