//! The way of physical interrupts into a VM.

use std::sync::Arc;

use bulkhead_abi::InterruptMonitor;
use bulkhead_devices::Width;
use bulkhead_devices::pci::Msix;
use bulkhead_devices::pci::registers::{COMMAND, INTERRUPT_LINE};
use bulkhead_hal::{DEVICE_VECTORS, IrqTarget, Origin};
use bulkhead_scenario::{InterruptPassthrough, VmKind};

use super::rig::*;

const INTX_DISABLE: u32 = 1 << 10;
const MSI_ENABLE: u32 = 1 << 16;
const APIC_ID_OF_CPU_1: u32 = 2;
const FIRST_VECTOR: u8 = 0x30;

/// A VM with a card on level-triggered line 20, and edge-triggered line 5 on its pin 6.
fn with_lines() -> (Rig, Arc<FakeVm>) {
    let mut control = vm("control", VmKind::PreLaunched, &[CARD]);
    control.passthrough.pci[0].irq = Some(20);
    control.passthrough.interrupts = vec![InterruptPassthrough {
        irq: 5,
        guest_irq: Some(6),
        ..InterruptPassthrough::default()
    }];
    let rig = Rig::new(scenario([control]), board([(CARD, card(CARD_BAR))]));
    let vm = rig.boot(0);
    (rig, vm)
}

impl Rig {
    fn line(&self, gsi: u32) -> (IrqTarget, bool) {
        self.hardware.state().lines[&gsi]
    }

    /// Raises a line as the host would.
    fn raise(&self, gsi: u32) {
        let (target, masked) = self.line(gsi);
        assert!(!masked);
        self.hardware.state().lines.insert(gsi, (target, gsi >= 16));
        self.passthrough.interrupt(target.vector);
    }

    fn only_entry(&self) -> (Origin, u32, u8) {
        let state = self.iommu().state();
        assert_eq!(state.entries.len(), 1);
        state.entries[&0].unwrap()
    }
}

#[test]
fn msi_comes_by_a_host_vector_on_the_vcpus_own_cpu() {
    let (rig, vm) = Rig::with_card();
    vm.route_msi(SLOT, message(0, 0x71));
    assert_eq!(rig.only_entry(), (Origin::Requester(CARD.0), 0, FIRST_VECTOR));
    assert_ne!(rig.physical(CARD, MSI) & MSI_ENABLE, 0);
    rig.passthrough.interrupt(FIRST_VECTOR);
    assert_eq!(vm.state().messages, [message(0, 0x71)]);

    vm.route_msi(SLOT, message(1, 0x71));
    assert_eq!(rig.only_entry().1, APIC_ID_OF_CPU_1);
    rig.passthrough.interrupt(FIRST_VECTOR);
    let spare = [message(1, 0x71)];
    assert_eq!(vm.state().messages[1..], spare, "for one that was under way");
}

#[test]
fn a_message_to_a_cpu_outside_the_vm_never_goes_there() {
    let (rig, vm) = Rig::with_card();
    vm.route_msi(SLOT, message(2, 0x71));
    assert_eq!(rig.only_entry().1, 0);
    vm.state().has_real_apic = true;
    vm.pci.assignment.retarget();
    assert_eq!(rig.physical(CARD, MSI) & MSI_ENABLE, 0);
}

#[test]
fn without_an_iommu_the_device_gets_the_hosts_own_message() {
    let mut hardware = board([(CARD, card(CARD_BAR))]);
    hardware.iommu = None;
    let rig = Rig::new(scenario([vm("service", VmKind::Service, &[])]), hardware);
    rig.boot(0).route_msi(CARD, message(1, 0x71));
    let sent = [MSI + 4, MSI + 12].map(|offset| rig.physical(CARD, offset));
    assert_eq!(sent, [0xfee0_0000 | APIC_ID_OF_CPU_1 << 12, FIRST_VECTOR.into()]);
}

#[test]
fn an_msix_vector_that_arrives_as_it_is_masked_comes_at_the_unmask() {
    let (rig, vm) = Rig::with_card();
    let entry = vm.bar(SLOT, 0) + TABLE + 32;
    let real_mask = |n: u64| rig.hardware.state().registers[&(CARD_BAR + TABLE + 16 * n + 12)];
    vm.route_msix(SLOT, MSIX, entry, message(0, 0x72));
    assert_eq!([0, 1, 2, 3].map(real_mask), [1, 1, 0, 1]);
    vm.write(entry + 12, 1);
    rig.passthrough.interrupt(FIRST_VECTOR);
    assert_eq!((real_mask(2), vm.state().messages.len()), (1, 0));
    vm.write(entry + 12, 0);
    assert_eq!(real_mask(2), 0);
    assert_eq!(vm.state().messages, [message(0, 0x72)]);
}

#[test]
fn a_level_line_stays_masked_until_the_guests_eoi_and_an_edge_is_a_pulse() {
    let (rig, vm) = with_lines();
    assert_eq!(vm.config(SLOT, INTERRUPT_LINE), Some(0x100 | 20));
    assert_eq!(vm.pci.root().intx[0].gsi, 20);
    assert_eq!(rig.physical(CARD, COMMAND) & INTX_DISABLE, 0);
    rig.raise(20);
    vm.pci.assignment.retarget();
    vm.pci.assignment.eoi(6);
    assert!(rig.line(20).1);
    vm.pci.assignment.eoi(20);
    assert!(!rig.line(20).1);
    rig.raise(5);
    let expected = [(20, true), (20, false), (6, true), (6, false)];
    assert_eq!(vm.state().irqs, expected);
    vm.stop();
    assert!(rig.hardware.state().lines.is_empty());
}

#[test]
fn a_device_with_no_line_of_its_own_cannot_assert_one() {
    let (rig, vm) = Rig::with_card();
    vm.configure(SLOT, COMMAND, 0b110);
    assert_eq!(vm.config(SLOT, INTERRUPT_LINE), Some(0));
    assert_ne!(rig.physical(CARD, COMMAND) & INTX_DISABLE, 0);
}

#[test]
fn with_the_real_apic_a_message_goes_straight_to_the_guests_vector() {
    let (rig, vm) = Rig::with_card();
    vm.route_msi(SLOT, message(1, 0x71));
    vm.state().has_real_apic = true;
    vm.pci.assignment.retarget();
    assert_eq!(rig.only_entry(), (Origin::Requester(CARD.0), APIC_ID_OF_CPU_1, 0x71));
    for (what, data) in [("SMI", 0x271), ("NMI", 0x471), ("INIT", 0x571), ("#MC", 18)] {
        vm.configure(SLOT, MSI + 12, data);
        assert_eq!(rig.physical(CARD, MSI) & MSI_ENABLE, 0, "{what}");
    }
}

#[test]
fn with_the_real_apic_a_vm_takes_no_more_remapping_entries_than_its_cpu_has_vectors() {
    const VECTORS: u32 = 400;
    let mut large = card(CARD_BAR);
    large.define(MSIX + 2, Width::Word, VECTORS - 1, Msix::ENABLE);
    let rig =
        Rig::new(scenario([vm("control", VmKind::PreLaunched, &[CARD])]), board([(CARD, large)]));
    let vm = rig.boot(0);
    vm.state().has_real_apic = true;
    for vector in 0..u64::from(VECTORS) {
        vm.route_msix(SLOT, MSIX, vm.bar(SLOT, 0) + TABLE + 16 * vector, message(1, 0x71));
    }
    assert_eq!(rig.iommu().state().entries.len(), DEVICE_VECTORS.len());
}

#[test]
fn with_the_real_apic_a_line_follows_the_guests_ioapic() {
    let (rig, vm) = with_lines();
    vm.state().has_real_apic = true;
    vm.state().ioapic.insert(20, message(1, 0x55));
    vm.pci.assignment.retarget();
    let (cpu, vector, direct) = (1, 0x55, true);
    assert_eq!(rig.line(20), (IrqTarget { cpu, vector, direct, is_critical: false }, false));
    assert!(rig.line(5).1, "its pin is masked");
}

#[test]
fn a_storm_is_masked_until_its_period_ends_and_loses_nothing() {
    let (rig, vm) = Rig::with_card();
    vm.route_msi(SLOT, message(0, 0x71));
    let is_enabled = || rig.physical(CARD, MSI) & MSI_ENABLE != 0;
    while is_enabled() {
        rig.passthrough.interrupt(FIRST_VECTOR);
    }
    assert_eq!(vm.state().messages.len(), 100);
    assert_eq!(vm.state().wakes, [1000]);
    vm.route_msi(SLOT, message(0, 0x72));
    vm.state().now = 999;
    vm.pci.tick(&*vm);
    assert!(!is_enabled(), "not even by setting it up again");
    vm.state().now = 1000;
    vm.pci.tick(&*vm);
    assert!(is_enabled());
    assert_eq!(vm.state().messages[100..], [message(0, 0x72)]);
}

#[test]
fn the_monitor_counts_interrupts_and_holds_them_back() {
    let mut guest = vm("guest", VmKind::PostLaunched, &[]);
    guest.passthrough.interrupts =
        vec![InterruptPassthrough { irq: 5, ..InterruptPassthrough::default() }];
    let rig = Rig::new(scenario([vm("service", VmKind::Service, &[]), guest]), board([]));
    let vm = rig.boot(1);
    let monitor = |command, first| {
        let mut request = InterruptMonitor::default();
        (request.command, request.buffer[0]) = (command, first);
        let result = rig.handover(1).monitor(&mut request);
        result.map(|()| request.buffer[..request.count as usize].to_vec())
    };
    monitor(1, 7).unwrap();
    rig.raise(5);
    assert!(rig.line(5).1);
    assert_eq!(vm.state().wakes, [7000]);
    assert_eq!(monitor(0, 0), Ok(vec![5, 1]));
    assert!(monitor(1, u64::MAX).is_err() && monitor(2, 0).is_err());
}
