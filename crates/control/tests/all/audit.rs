//! The audit, against entries that are planted in the real tables.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::{Context, Poll, Waker};

use bulkhead_abi::{PciDevice, secure::SECURE_MEMORY_BASE};
use bulkhead_hal::{DmaRoot, Iommu, Permissions, TableFormat};
use bulkhead_mm::{LoanChange, SECURE_RAM, World};
use bulkhead_scenario::VmKind::{PreLaunched, Service};
use bulkhead_scenario::{Bdf, PciPassthrough, Peer, Scenario, SharedMemory, Size};
use bulkhead_types::{GuestPhys, PAGE_SIZE};

use crate::fake::cards::{CARD, CARD_BAR, OTHER_BAR, OTHER_CARD, board, card};
use crate::fake::hardware::{FakeHardware, FakeIommu};
use crate::fake::{Rig, config, ram::RAM, tables::table_frames};
use crate::post_launched::{LENT, create, launch};
use crate::script::{rig, rig_with};

/// The VMs of [`rig`].
const SERVICE: usize = 0;
const SAFETY: usize = 1;
const TRUSTING: usize = 2;
const BORROWER: usize = 4;
const SERVICE_CARD: Bdf = Bdf::new(0, 6, 0);

/// Rights that make a page present in all three formats, and that let a CPU run it.
pub const ALL_RIGHTS: u64 = 0b111;
const LARGE: u64 = 1 << 7;
const FRAME: u64 = 0xf_ffff_ffff_f000;
/// An entry of the top level that no VM uses, and the first address that it covers.
const UNUSED_SLOT: usize = 3;
const UNUSED: u64 = (UNUSED_SLOT as u64) << 39;

#[repr(align(4096))]
struct Level([AtomicU64; 512]);

fn level(address: u64) -> &'static [AtomicU64; 512] {
    // SAFETY: on the fakes a level's address is its pointer, and these tests destroy no table.
    unsafe { &*(address as *const _) }
}

/// Hangs `depth` new levels under the root, with `entries` in the lowest, and audits.
fn audit_with(rig: &mut Rig, root: u64, depth: usize, entries: &[u64]) -> Vec<String> {
    let levels =
        Vec::from_iter((0..depth).map(|_| Box::new(Level([const { AtomicU64::new(0) }; _]))));
    let mut link = &level(root)[UNUSED_SLOT];
    for below in &levels {
        link.store(below.0.as_ptr() as u64 | ALL_RIGHTS, SeqCst);
        link = &below.0[0];
    }
    levels[depth - 1].0.iter().zip(entries).for_each(|(slot, &entry)| slot.store(entry, SeqCst));
    let lines = rig.audit();
    level(root)[UNUSED_SLOT].store(0, SeqCst);
    lines
}

/// The one violation that a small page causes.
#[track_caller]
pub fn violation(rig: &mut Rig, root: u64, entry: u64) -> String {
    let lines = audit_with(rig, root, 3, &[entry]);
    assert_eq!(lines[1..], ["audit: FAILED: 1 violation"], "{lines:?}");
    lines[0].clone()
}

#[track_caller]
pub fn allows(rig: &mut Rig, root: u64, entry: u64) {
    let lines = audit_with(rig, root, 3, &[entry]);
    assert!(lines[0].starts_with("audit: passed"), "{lines:?}");
}

pub fn root(rig: &Rig, vm: usize, world: World) -> u64 {
    rig.vm(vm).memory.nested_root(world).unwrap().address().as_u64()
}

pub fn dma_root(rig: &Rig, vm: usize) -> u64 {
    rig.vm(vm).memory.dma_root().unwrap().address().as_u64()
}

fn host(rig: &Rig, vm: usize, address: u64) -> u64 {
    rig.vm(vm).memory.lookup(World::Normal, GuestPhys::new(address)).unwrap().target.as_u64()
}

#[test]
fn a_foreign_page_is_reported_in_each_format() {
    for format in [TableFormat::Ept, TableFormat::Npt] {
        let rig = &mut rig_with(format);
        let nested = root(rig, SERVICE, World::Normal);
        for (table, root) in [("nested", nested), ("DMA", dma_root(rig, SERVICE))] {
            let (hypervisor, free) = (rig.vmm as *const _ as u64 & FRAME, RAM as u64 / 2);
            for (target, what) in [
                (host(rig, SAFETY, 0), "a page of safety"),
                (CARD_BAR, "a page of safety"),
                (host(rig, TRUSTING, SECURE_MEMORY_BASE), "the secure RAM of trusting"),
                (hypervisor, "a page that no VM owns"),
                (free, "a page that no VM owns"),
                (root, "a page that no VM owns"),
            ] {
                assert_eq!(
                    violation(rig, root, target | ALL_RIGHTS),
                    format!(
                        "violation: service: its {table} table maps {what} ({UNUSED:#x} -> {target:#x})"
                    )
                );
            }
            allows(rig, root, LENT | ALL_RIGHTS);
        }
    }
}

#[test]
fn an_entry_is_present_when_its_format_says_so() {
    const WRITE_ONLY: u64 = 0b010;
    const EXECUTE_ONLY: u64 = 0b100;
    let ept = &mut rig_with(TableFormat::Ept);
    let (nested, dma) = (root(ept, SERVICE, World::Normal), dma_root(ept, SERVICE));
    let foreign = host(ept, SAFETY, 0);
    violation(ept, nested, foreign | EXECUTE_ONLY);
    violation(ept, dma, foreign | WRITE_ONLY);
    allows(ept, dma, foreign | EXECUTE_ONLY);
    let npt = &mut rig_with(TableFormat::Npt);
    allows(npt, root(npt, SERVICE, World::Normal), foreign | WRITE_ONLY | EXECUTE_ONLY);
}

#[test]
fn a_large_page_is_checked_to_its_end_and_a_level_must_not_be_a_guests() {
    let rig = &mut rig();
    let root = root(rig, SERVICE, World::Normal);
    let own_end = rig.vm(SERVICE).memory.ram().last().unwrap().end.as_u64();
    let lines = audit_with(rig, root, 1, &[LARGE | ALL_RIGHTS]);
    assert!(lines[0].ends_with(&format!("({:#x} -> {own_end:#x})", UNUSED + own_end)), "{lines:?}");
    let lines = audit_with(rig, root, 1, &[LENT | ALL_RIGHTS]);
    assert!(lines[0].contains("has a level in a page of service"), "{lines:?}");
}

#[test]
fn only_a_post_launched_vm_may_have_the_service_vms_ram() {
    let rig = &mut rig();
    launch(rig, "b");
    allows(rig, root(rig, BORROWER, World::Normal), LENT | ALL_RIGHTS);
    for root in [root(rig, SAFETY, World::Normal), dma_root(rig, SAFETY)] {
        assert!(violation(rig, root, LENT | ALL_RIGHTS).contains("maps a page of service"));
    }
    // Neither are the lender's registers lent, nor may a VM's devices reach its own.
    violation(rig, root(rig, BORROWER, World::Normal), (CARD_BAR + 0x20_0000) | ALL_RIGHTS);
    allows(rig, root(rig, SAFETY, World::Normal), CARD_BAR | ALL_RIGHTS);
    violation(rig, dma_root(rig, SAFETY), CARD_BAR | ALL_RIGHTS);
}

#[test]
fn secure_ram_is_the_normal_worlds_only_while_it_is_open_and_no_address_is_shown() {
    for format in [TableFormat::Ept, TableFormat::Npt] {
        let rig = &mut rig_with(format);
        let [normal, secure] = [World::Normal, World::Secure].map(|it| root(rig, TRUSTING, it));
        let entry = host(rig, TRUSTING, SECURE_MEMORY_BASE) | ALL_RIGHTS;
        allows(rig, normal, entry);
        violation(rig, dma_root(rig, TRUSTING), entry);

        let (space, shut) = (
            rig.vm(TRUSTING).memory.clone(),
            "violation: trusting: its nested table maps the secure RAM of trusting",
        );
        rig.finish(space.seal(SECURE_RAM.start..SECURE_RAM.start + PAGE_SIZE)).unwrap();
        assert_eq!(violation(rig, normal, entry), shut);
        allows(rig, secure, entry);
        assert_eq!(
            violation(rig, secure, host(rig, TRUSTING, 0) | ALL_RIGHTS),
            "violation: trusting: its secure table lets it run a page of trusting"
        );
        rig.finish(space.unseal()).unwrap();
        assert_eq!(violation(rig, normal, entry), shut);
    }
}

#[test]
fn shared_memory_is_for_its_peers_cpus_and_rmrrs_for_the_service_vms_devices() {
    const RMRR: u64 = 0x9000_0000;
    let vms = vec![
        config("service", Service, &[0]),
        config("peer", PreLaunched, &[1]),
        config("stranger", PreLaunched, &[2]),
    ];
    let peers = ["service", "peer"].map(|vm| Peer { vm: vm.into(), slot: None }).into();
    let shared_memory = vec![SharedMemory { name: "plant".into(), size: Size(4096), peers }];
    let iommu = FakeIommu { reserved: vec![(CARD, RMRR..RMRR + 4096)], ..Default::default() };
    let iommu = Some(&*Box::leak(Box::new(iommu)));
    let board = FakeHardware { iommu, ..board([(CARD, card(CARD_BAR))]) };
    let scenario = Scenario { vms, shared_memory, ..Default::default() };
    let rig = &mut Rig::on_board(scenario, board).unwrap();

    // Shared memory is claimed first, and from the top.
    let shared = (RAM - PAGE_SIZE) as u64 | ALL_RIGHTS;
    allows(rig, root(rig, 1, World::Normal), shared);
    assert!(violation(rig, root(rig, 2, World::Normal), shared).contains("shared memory"));
    assert!(violation(rig, dma_root(rig, SERVICE), shared).contains("shared memory"));
    allows(rig, dma_root(rig, SERVICE), RMRR | ALL_RIGHTS);
    violation(rig, dma_root(rig, SERVICE), (RMRR + 4096) | ALL_RIGHTS);
    violation(rig, root(rig, SERVICE, World::Normal), RMRR | ALL_RIGHTS);
}

#[test]
fn a_function_that_firmware_keeps_reaches_only_rmrrs() {
    const RMRR: u64 = 0x9000_0000;
    let mut vm = config("driver", PreLaunched, &[1]);
    vm.passthrough.pci = vec![PciPassthrough { address: OTHER_CARD, ..Default::default() }];
    let iommu = FakeIommu { reserved: vec![(CARD, RMRR..RMRR + 4096)], ..Default::default() };
    let iommu = &*Box::leak(Box::new(iommu));
    let cards = board([(CARD, card(CARD_BAR)), (OTHER_CARD, card(OTHER_BAR))]);
    let board = FakeHardware { iommu: Some(iommu), ..cards };
    let rig = &mut Rig::on_board(Scenario { vms: vec![vm], ..Default::default() }, board).unwrap();

    let firmware = rig.memory.firmware_table().unwrap();
    allows(rig, firmware.root.as_u64(), RMRR | ALL_RIGHTS);
    let line = violation(rig, firmware.root.as_u64(), host(rig, 0, 0) | ALL_RIGHTS);
    assert!(line.starts_with("violation: firmware: its DMA table maps a page of driver"), "{line}");
    violation(rig, dma_root(rig, 0), RMRR | ALL_RIGHTS);

    // SAFETY: the other function's context keeps the table alive.
    let root = unsafe { DmaRoot::new(firmware.root, Arc::new(())) };
    iommu.attach(OTHER_CARD.0, OTHER_CARD.0, firmware.domain, root).unwrap();
    assert!(rig.audit()[0].starts_with("violation: 00:05.0 belongs to driver"));
}

#[test]
fn a_function_with_the_wrong_table_or_domain_is_reported() {
    let rig = &mut rig();
    let iommu = rig.hardware.iommu.unwrap();
    let [own, other] = [SERVICE, SAFETY].map(|vm| rig.vm(vm).memory.clone());
    for (table, domain) in [(&other, &other), (&other, &own), (&own, &other), (&own, &own)] {
        let (id, function) = (domain.dma_table().unwrap().domain, SERVICE_CARD.0);
        iommu.attach(function, function, id, table.dma_root().unwrap()).unwrap();
        let is_right = [table, domain].iter().all(|space| space.dma_table() == own.dma_table());
        let expected =
            if is_right { "audit: passed" } else { "violation: 00:06.0 belongs to service" };
        assert!(rig.audit()[0].starts_with(expected), "{:?}", rig.audit());
    }
    iommu.state().enabled = false;
    assert_eq!(rig.audit()[0], "violation: an IOMMU does not use the hypervisor's tables");
}

#[test]
fn all_violations_are_counted_but_few_are_printed() {
    let rig = &mut rig();
    let entries = [host(rig, SAFETY, 0) | ALL_RIGHTS; 512];
    let lines = audit_with(rig, root(rig, SERVICE, World::Normal), 3, &entries);
    assert_eq!(lines[16..], ["audit: FAILED: 512 violations"]);
}

#[test]
fn levels_that_are_freed_between_two_pieces_raise_no_alarm() {
    let rig = &mut rig();
    launch(rig, "b");
    let [lender, borrower] = [SERVICE, BORROWER].map(|vm| rig.vm(vm).memory.clone());
    let (start, source, size) = (GuestPhys::new(1 << 30), GuestPhys::new(LENT + 4096), 1 << 20);
    let lend = LoanChange::Lend { start, size, source, permissions: Permissions::all() };
    let mut changes = [lend, LoanChange::Revoke { start, size }].into_iter().cycle();
    let mut audit = pin!(bulkhead_control::audit(rig.vmm));
    let report = loop {
        if let Poll::Ready(report) = audit.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            break report;
        }
        let (change, frames) = (changes.next().unwrap(), table_frames());
        let read = |_| Ok::<_, bulkhead_mm::MapError>(change);
        rig.finish(borrower.change_loans(&lender, 1, read)).unwrap();
        assert_ne!(table_frames(), frames);
    };
    assert!(report.has_passed(), "{:?}", report.into_lines());
}

#[test]
fn a_function_that_is_changing_hands_raises_no_alarm() {
    let rig = &mut rig();
    assert_eq!(create(rig, "b", bulkhead_abi::GuestFlags::empty()), 0);
    let (vmm, service) = (rig.vmm, rig.vm(SERVICE));
    let handover = rig.vm(BORROWER).pci.handover.unwrap();
    let request = PciDevice {
        physical_bdf: SERVICE_CARD.0,
        virtual_bdf: SERVICE_CARD.0,
        ..Default::default()
    };
    // The pieces of the hypercall, with a whole audit started after each.
    let mut assign = pin!(async {
        let _lock = vmm.management.lock_of(&service).lock().await;
        handover.assign_function(&request).await
    });
    let (context, mut waiting) = (&mut Context::from_waker(Waker::noop()), Vec::new());
    while assign.as_mut().poll(context).is_pending() {
        let mut audit = Box::pin(bulkhead_control::audit(vmm));
        match (0..2000).map(|_| audit.as_mut().poll(context)).find(Poll::is_ready) {
            Some(Poll::Ready(report)) => assert!(report.has_passed(), "{:?}", report.into_lines()),
            _ => waiting.push(audit),
        }
        rig.turn();
    }
    assert!(!waiting.is_empty(), "no audit met the function between its owners");
    waiting.into_iter().for_each(|audit| assert!(rig.finish(audit).has_passed()));
}
