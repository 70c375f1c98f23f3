//! The rows that lend devices, called from the Service VM of a whole VMM.

use bulkhead_abi::{
    Errno, Id, InterruptMonitor, MmioDevice, PassthroughInterrupt, PciDevice, VirtualDevice,
    VirtualDeviceKind, pad_text,
};
use bulkhead_hal::Exit;
use bulkhead_scenario::VmKind::{PostLaunched, PreLaunched, Service};
use bulkhead_scenario::{MmioPassthrough, Peer, SharedMemory, Size};
use bulkhead_types::GuestPhys;
use bulkhead_types::cpu_state::gpr::{R8, RAX, RDI, RSI};
use zerocopy::IntoBytes;

use super::rig::{CARD, CARD_BAR, SLOT, board, card, scenario};
use crate::fake::{Rig, config};
use crate::post_launched::{SCRATCH, launch};

const TPM: u64 = 0xfed4_0000;

/// For each kind of thing: the call that gives it, the call that takes it, and their structure.
fn pairs() -> [(Id, Id, Vec<u8>); 4] {
    let (physical_bdf, virtual_bdf) = (CARD.0, SLOT.0 + 8);
    let function = PciDevice { physical_bdf, virtual_bdf, ..PciDevice::default() };
    let intx = PassthroughInterrupt {
        physical_bdf,
        virtual_bdf,
        virtual_pin: 17,
        ..PassthroughInterrupt::default()
    };
    let mut mmio = MmioDevice::default();
    let first = &mut mmio.resources[0];
    (first.target_gpa, first.host_address, first.size) = (TPM, TPM, Size::PAGE.0);
    let link = VirtualDevice {
        kind: VirtualDeviceKind::SharedMemory as u32,
        virtual_bdf: 0x20,
        bar_sizes: [0, 0, Size::PAGE.0 as u32, 0, 0, 0],
        arguments: pad_text("plant").unwrap(),
        ..VirtualDevice::default()
    };
    [
        (Id::AssignPciDevice, Id::DeassignPciDevice, function.as_bytes().into()),
        (Id::SetPassthroughInterrupt, Id::ResetPassthroughInterrupt, intx.as_bytes().into()),
        (Id::AssignMmioDevice, Id::DeassignMmioDevice, mmio.as_bytes().into()),
        (Id::AddVirtualDevice, Id::RemoveVirtualDevice, link.as_bytes().into()),
    ]
}

#[test]
fn a_vm_gains_devices_only_before_it_starts_and_loses_them_only_while_it_does_not_run() {
    let mut scenario =
        scenario([config("service", Service, &[0]), config("guest", PostLaunched, &[1])]);
    scenario.vms[0].passthrough.mmio =
        vec![MmioPassthrough { address: TPM, size: Size::PAGE, guest_address: None }];
    scenario.shared_memory = vec![SharedMemory {
        name: "plant".into(),
        size: Size::PAGE,
        peers: Vec::from(["service", "guest"].map(|name| Peer { vm: name.into(), slot: None })),
    }];
    let mut rig = Rig::on_board(scenario, board([(CARD, card(CARD_BAR))])).unwrap();
    let id = launch(&mut rig, "guest");
    let refused = Errno::NotPermitted.to_register() as i64;
    let call = |rig: &mut Rig, row, bytes: &[u8]| rig.call(row, id, rig.poke(0, SCRATCH, bytes));
    let service_has = |rig: &Rig| {
        let is_mapped = |at: u64| {
            rig.vm(0).memory.runs(GuestPhys::new(at)..GuestPhys::new(at + 0x1000)).count() == 1
        };
        [CARD_BAR, TPM].map(is_mapped)
    };

    for (give, take, bytes) in pairs() {
        assert_eq!([give, take].map(|row| call(&mut rig, row, &bytes)), [refused; 2]);
    }
    assert_eq!(service_has(&rig), [true; 2]);
    assert_eq!([Id::PauseVm, Id::ResetVm].map(|row| rig.call(row, id, 0)), [0; 2]);
    for (give, _, bytes) in pairs() {
        assert_eq!(rig.call(give, id, u64::MAX), Errno::Fault.to_register() as i64);
        assert_eq!(call(&mut rig, give, &bytes), 0, "{give:?}: {}", rig.log());
    }
    assert_eq!(service_has(&rig), [false; 2]);
    assert_eq!(call(&mut rig, Id::MonitorInterrupts, InterruptMonitor::default().as_bytes()), 0);
    let counts = rig.peek::<InterruptMonitor>(0, SCRATCH).unwrap();
    assert_eq!(counts.buffer[..counts.count as usize], [11, 0]);

    assert_eq!(rig.call(Id::PauseVm, id, 0), 0);
    for (give, take, bytes) in pairs().into_iter().rev() {
        assert_eq!([give, take].map(|row| call(&mut rig, row, &bytes)), [refused, 0]);
    }
    assert_eq!(service_has(&rig), [true; 2]);
}

#[test]
fn a_vm_that_shares_the_callers_cpu_runs_while_a_hypercall_resets_a_function() {
    let mut neighbour = config("neighbour", PreLaunched, &[0]);
    neighbour.share_cpus = Some(true);
    let vms = [config("service", Service, &[0]), config("guest", PostLaunched, &[1]), neighbour];
    let mut rig = Rig::on_board(scenario(vms), board([(CARD, card(CARD_BAR))])).unwrap();
    let id = launch(&mut rig, "guest");
    assert_eq!([Id::PauseVm, Id::ResetVm].map(|row| rig.call(row, id, 0)), [0; 2]);

    let [(assign, _, function), ..] = pairs();
    let (service, neighbour) = (rig.guest((0, 0)), rig.guest((2, 0)));
    let address = rig.poke(0, SCRATCH, &function[..]);
    for (register, value) in [(R8, assign as u64), (RDI, id), (RSI, address), (RAX, 7)] {
        service.borrow_mut().general[register] = value;
    }
    service.borrow_mut().next_exit = Some(Exit::Hypercall);
    let hardware = rig.hardware;
    rig.until(|| !hardware.state().resets.is_empty());
    let entries = neighbour.borrow().entries;
    rig.pass(50);
    assert!(service.borrow().is_busy(), "the reset takes 100 ms");
    assert!(neighbour.borrow().entries > entries);
    rig.until(|| !service.borrow().is_busy());
    assert_eq!(service.borrow().general[RAX], 0);
}
