//! What cannot be kept apart is refused at boot.

use bulkhead_devices::Width;
use bulkhead_devices::pci::registers::COMMAND;
use bulkhead_scenario::VmKind::{PostLaunched, PreLaunched, Service};
use bulkhead_scenario::{Bdf, InterruptPassthrough, MmioPassthrough, PortPassthrough, Size, Vm};

use super::rig::*;
use crate::fake::hardware::{FakeHardware, FakeIommu};

fn refusals(vms: impl IntoIterator<Item = Vm>, hardware: FakeHardware) -> Vec<String> {
    let started = Rig::try_new(scenario(vms), hardware);
    started.err().unwrap_or_default()
}

#[track_caller]
fn assert_causes(refusals: Vec<String>, causes: &[&str]) {
    assert_eq!(refusals.len(), causes.len(), "{refusals:#?}");
    for (refusal, cause) in refusals.iter().zip(causes) {
        assert!(refusal.contains(cause), "{refusal:?} lacks {cause:?}");
    }
}

fn card_under(iommu: Option<FakeIommu>) -> FakeHardware {
    FakeHardware {
        iommu: iommu.map(|iommu| &*Box::leak(Box::new(iommu))),
        ..board([(CARD, card(CARD_BAR))])
    }
}

#[test]
fn dma_needs_a_working_iommu_or_the_scenarios_word() {
    let out_of_scope = || FakeIommu { out_of_scope: vec![CARD], ..FakeIommu::default() };
    let old = || FakeIommu { cannot_remap: true, ..FakeIommu::default() };
    for (kind, accept) in [(PreLaunched, false), (PostLaunched, false), (PreLaunched, true)] {
        let boards = [
            (None, "the board has none"),
            (Some(out_of_scope()), "none has it in scope"),
            (Some(old()), "it cannot remap interrupts"),
        ];
        for (iommu, cause) in boards {
            let mut control = vm("control", kind, &[CARD]);
            control.passthrough.pci[0].accept_dma_without_iommu = accept;
            let expected = if accept { vec![] } else { vec![cause] };
            assert_causes(refusals([control], card_under(iommu)), &expected);
        }
    }
}

#[test]
fn a_device_that_cannot_master_the_bus_needs_no_iommu() {
    let mut hardware = card_under(None);
    let card = hardware.functions.get_mut(&CARD).unwrap();
    card.define(COMMAND, Width::Word, 0b10, 0x403);
    assert_causes(refusals([vm("a", PreLaunched, &[CARD])], hardware), &[]);
}

#[test]
fn memory_that_firmware_reserved_stays_with_the_service_vm() {
    let hardware = || {
        card_under(Some(FakeIommu {
            reserved: vec![(CARD, 0x8800_0000..0x8801_0000), (CARD, 0x7000_0000..0x7000_1000)],
            ..FakeIommu::default()
        }))
    };
    let causes = ["memory at 0x88000000", "memory at 0x70000000"];
    assert_causes(refusals([vm("a", PreLaunched, &[CARD])], hardware()), &causes);
    let rig = Rig::new(scenario([vm("service", Service, &[])]), hardware());
    let reach = || [0x8800_0000, 0x7000_0000, 0].map(|at| rig.iommu().translate(CARD, at));
    assert_eq!(reach(), [Some(0x8800_0000), None, None]);
    rig.boot(0);
    assert_eq!(reach(), [Some(0x8800_0000), None, Some(ram_of(0))]);
}

#[test]
fn devices_behind_a_conventional_bridge_go_to_one_vm() {
    let (bridge, first, second) = (Bdf::new(0, 3, 0), Bdf::new(1, 1, 0), Bdf::new(1, 2, 0));
    let cards = || [(first, card(CARD_BAR)), (second, card(OTHER_BAR))];
    let hardware = || board(cards().into_iter().chain([(bridge, bridge_to(1))]));
    let split = [vm("a", PreLaunched, &[first]), vm("service", Service, &[])];
    let cause = "a cannot have the PCI device 01:01.0: the IOMMU cannot tell it apart from 01:02.0";
    assert_causes(refusals(split, hardware()), &[cause]);
    let rig = Rig::new(scenario([vm("a", PreLaunched, &[first, second])]), hardware());
    rig.boot(0);
    assert_eq!(rig.iommu().translate(bridge, 0), Some(ram_of(0)));
}

#[test]
fn a_shared_page_and_a_shared_line_are_both_named() {
    let bars = [(CARD, CARD_BAR), (OTHER_CARD, CARD_BAR + 0x800)];
    let hardware = board(bars.map(|(at, address)| (at, plain(0, address, 0x800, 19))));
    let vms = [vm("a", PreLaunched, &[CARD]), vm("service", Service, &[])];
    let causes = [
        "it shares the page at 0xfe000000 with 00:05.0 of service",
        "it shares interrupt line 19 with service",
    ];
    assert_causes(refusals(vms, hardware), &causes);
}

#[test]
fn every_cause_is_given_at_once() {
    let (bridge, silent) = (Bdf::new(0, 3, 0), Bdf::new(0, 6, 0));
    let hardware = board([
        (bridge, bridge_to(1)),
        (CARD, card(CARD_BAR)),
        (OTHER_CARD, card(0)),
        (silent, plain(0, OTHER_BAR, 0x1000, 0xff)),
    ]);
    let mut a = vm("a", PreLaunched, &[bridge, OTHER_CARD, silent, Bdf::new(9, 0, 0)]);
    a.passthrough.mmio = Vec::from([0x7fff_f000, CARD_BAR].map(|address| MmioPassthrough {
        address,
        size: Size::PAGE,
        guest_address: None,
    }));
    let (port, count) = (0x3f0, 16);
    a.passthrough.ports = vec![PortPassthrough { port, count }];
    a.passthrough.interrupts = Vec::from(
        [99, 20].map(|irq| InterruptPassthrough { irq, ..InterruptPassthrough::default() }),
    );
    let mut b = vm("b", PreLaunched, &[CARD]);
    b.passthrough.pci[0].irq = Some(20);
    let causes = [
        "would give it RAM",
        "overlaps a BAR of 00:04.0, which belongs to b",
        "ports 0x3f0-0x3ff: that would give it the hypervisor's console",
        "line 99: the board has no such thing",
        "shares interrupt line 20 with b",
        "00:03.0: it is a bridge",
        "00:05.0: firmware gave its BAR 0 no address",
        "00:06.0: its interrupt line is not known",
        "09:00.0: the board has no such thing",
        "shares interrupt line 20 with a",
    ];
    assert_causes(refusals([a, b], hardware), &causes);
}
