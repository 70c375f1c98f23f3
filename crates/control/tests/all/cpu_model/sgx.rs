//! SGX, which no emulator has. The fakes stand in for the EPC, for EREMOVE and for the back end.

use bulkhead_abi::{Errno, GuestFlags, Id};
use bulkhead_hal::Permissions;
use bulkhead_mm::World;
use bulkhead_platform::sgx;
use bulkhead_processors::{EBX, ECX, Processor, SKYLAKE_2015, TIGER_LAKE, ZEN_3};
use bulkhead_scenario::VmKind::{self, PostLaunched, PreLaunched, Service};
use bulkhead_scenario::{Epc, PciPassthrough, Scenario, Size, Vm};
use bulkhead_types::cpu_state::Register;
use bulkhead_types::{GuestPhys, HostPhys, PAGE_SIZE};
use bulkhead_vmm::lapic::Message;
use bulkhead_vmm::vm::State;

use super::probe::{Probe, install};
use super::promises::broken_promises;
use super::{GENERAL_PROTECTION, cpuid};
use crate::audit::{ALL_RIGHTS, allows, dma_root, root, violation};
use crate::fake::cards::{CARD, CARD_BAR, board, card};
use crate::fake::tables::table_frames;
use crate::fake::{Rig, Who, config, ram};
use crate::post_launched::{LENT, create, launch, lend, set_regions, start_created};

const SERVICE: Who = (0, 0);
const LAUNCHED: Who = (1, 0);
const VAULT: Who = (2, 0);
const PLAIN: Who = (3, 0);

const FEATURE_CONTROL: u32 = 0x3a;
const KEY_HASH: u32 = 0x8c;
const INTELS_KEY_HASH: u64 = 0xa605_3e05_1270_b7ac;

/// The board's EPC has two sections, of 3 MiB and of 188 MiB.
const FIRST: u64 = 0x7018_0000;
const SECOND: u64 = 0x10_0000_0000;
const MIB: u64 = 1 << 20;
const BASE: u64 = Epc::DEFAULT_ADDRESS;
const LAUNCHED_BASE: u64 = 0xd000_0000;

/// Subleaves 0 and 1 are those of `GenuineIntel00706E5_IceLakeY_CPUID`.
fn processor() -> Processor {
    TIGER_LAKE
        .with_leaf(7, 0, |leaf| (leaf[EBX], leaf[ECX]) = (leaf[EBX] | 1 << 2, leaf[ECX] | 1 << 30))
        .with_leaf(0x12, 0, |leaf| *leaf = [0x63, 1, 0, 0x2f1f])
        .with_leaf(0x12, 1, |leaf| *leaf = [0xb6, 0, 0x2e7, 0])
        .with_leaf(0x12, 2, |leaf| *leaf = [FIRST as u32 | 1, 0, 0x30_0001, 0])
        .with_leaf(0x12, 3, |leaf| *leaf = [1, 0x10, 0x0bc0_0001, 0])
        .with_msr(FEATURE_CONTROL, 0x6_0005)
}

fn with_epc(name: &str, kind: VmKind, cpus: &[usize], mib: u64, address: Option<u64>) -> Vm {
    Vm { epc: Some(Epc { size: Size::mib(mib), address }), ..config(name, kind, cpus) }
}

fn start(processor: &Processor, vms: Vec<Vm>) -> Result<Rig, Vec<String>> {
    install(processor);
    let mut epc = sgx::Epc::detect(processor);
    ram::install_epc(Box::new(move |size| {
        let pieces = epc.as_mut().map_err(|lack| *lack).and_then(|epc| epc.take(size));
        pieces.map_err(|lack| lack.to_string())
    }));
    Rig::on_board(Scenario { vms, ..Scenario::default() }, board([(CARD, card(CARD_BAR))]))
}

/// The vault claims first, so its 4 MiB span both sections. It also has a device.
fn rig_on(processor: &Processor) -> Rig {
    let mut vault = with_epc("vault", PreLaunched, &[2], 4, None);
    vault.passthrough.pci.push(PciPassthrough { address: CARD, ..Default::default() });
    let vms = vec![
        config("service", Service, &[0]),
        with_epc("launched", PostLaunched, &[1], 2, Some(LAUNCHED_BASE)),
        vault,
        config("plain", PreLaunched, &[3]),
    ];
    let mut rig = start(processor, vms).unwrap();
    launch(&mut rig, "launched");
    rig
}

fn rig() -> Rig {
    rig_on(&processor())
}

fn target(rig: &Rig, (vm, _): Who, address: u64) -> Option<u64> {
    Some(rig.vm(vm).memory.lookup(World::Normal, GuestPhys::new(address))?.target.as_u64())
}

/// Builds an enclave whose control page lies before its other page.
fn build_enclave(rig: &Rig, control: u64, page: u64) {
    let (control, page) = (HostPhys::new(control), HostPhys::new(page));
    rig.pages.enclaves.lock().unwrap().extend([(control, None), (page, Some(control))]);
}

fn pages_in_use(rig: &Rig) -> Vec<u64> {
    rig.pages.enclaves.lock().unwrap().keys().map(|page| page.as_u64()).collect()
}

#[test]
fn a_vm_with_an_epc_is_shown_sgx_and_its_own_section() {
    let mut rig = rig();
    let leaves = [0, 1, 2, 3].map(|subleaf| cpuid(&mut rig, VAULT, 0x12, subleaf));
    assert_eq!(leaves, [[3, 1, 0, 0x2f1f], [0xb6, 0, 0xe7, 0], [1, 0x20, 0x40_0001, 0], [0; 4]]);
    assert_eq!(cpuid(&mut rig, LAUNCHED, 0x12, 2), [0xd000_0001, 0, 0x20_0001, 0]);
    for who in [VAULT, LAUNCHED] {
        let [_, ebx, ecx, _] = cpuid(&mut rig, who, 7, 0);
        assert_eq!((ebx >> 2 & 1, ecx >> 30 & 1), (1, 1));
        assert_eq!(rig.rdmsr(who, FEATURE_CONTROL), Ok(0x6_0001));
        assert_eq!(rig.wrmsr(who, FEATURE_CONTROL, 0x6_0001), Err(GENERAL_PROTECTION));
        assert!(rig.guest(who).borrow().may_run_encls);
        assert_eq!(broken_promises(&mut Probe { rig: &mut rig, who }), [""; 0]);
    }
}

#[test]
fn other_vms_have_nothing_of_sgx() {
    let mut rig = rig();
    for who in [SERVICE, PLAIN] {
        let [_, ebx, ecx, _] = cpuid(&mut rig, who, 7, 0);
        assert_eq!((ebx >> 2 & 1, ecx >> 30 & 1), (0, 0));
        assert_eq!([0, 1, 2].map(|subleaf| cpuid(&mut rig, who, 0x12, subleaf)), [[0; 4]; 3]);
        assert_eq!(rig.rdmsr(who, FEATURE_CONTROL), Ok(1));
        assert_eq!(rig.rdmsr(who, KEY_HASH), Err(GENERAL_PROTECTION));
        assert_eq!(rig.wrmsr(who, KEY_HASH, 1), Err(GENERAL_PROTECTION));
        assert!(!rig.guest(who).borrow().may_run_encls);
        assert_eq!([BASE, FIRST].map(|address| target(&rig, who, address)), [None; 2]);
    }
}

#[test]
fn each_vm_has_pages_of_its_own_which_it_can_run() {
    let mut rig = rig();
    let at = [0, 3 * MIB - 1, 3 * MIB, 4 * MIB - 1, 4 * MIB];
    let expected = [FIRST, FIRST + 3 * MIB - 1, SECOND, SECOND + MIB - 1].map(Some);
    assert_eq!(at.map(|offset| target(&rig, VAULT, BASE + offset))[..4], expected);
    assert_eq!(target(&rig, VAULT, BASE + at[4]), None);
    assert_eq!(target(&rig, LAUNCHED, LAUNCHED_BASE), Some(SECOND + MIB));
    let mapping = rig.vm(VAULT.0).memory.lookup(World::Normal, GuestPhys::new(BASE)).unwrap();
    assert_eq!(mapping.permissions, Permissions::all());
    assert_eq!(rig.peek::<u64>(VAULT.0, BASE), None, "the hypervisor would read it");
    rig.passes_audit();
}

#[test]
fn no_device_reaches_the_epc() {
    let rig = rig();
    let iommu = rig.hardware.iommu.unwrap();
    assert_eq!([0, BASE].map(|address| iommu.translate(CARD, address).is_some()), [true, false]);
}

#[test]
fn the_audit_finds_enclave_pages_in_any_table_but_their_vms_own() {
    let rig = &mut rig();
    let nested = |rig: &Rig, (vm, _): Who| root(rig, vm, World::Normal);
    allows(rig, nested(rig, VAULT), FIRST | ALL_RIGHTS);
    for table in [SERVICE, LAUNCHED, PLAIN].map(|who| nested(rig, who)) {
        assert!(violation(rig, table, FIRST | ALL_RIGHTS).contains("maps a page of vault"));
    }
    let in_dma_table = violation(rig, dma_root(rig, VAULT.0), FIRST | ALL_RIGHTS);
    assert!(in_dma_table.contains("vault: its DMA table maps a page of vault"), "{in_dma_table}");
    let unclaimed = (SECOND + 64 * MIB) | ALL_RIGHTS;
    assert!(violation(rig, nested(rig, VAULT), unclaimed).contains("a page that no VM owns"));
}

#[test]
fn the_service_vm_can_neither_cover_nor_take_back_enclave_pages() {
    let mut rig = rig();
    let over = lend(LAUNCHED_BASE, LENT, PAGE_SIZE as u64);
    for region in [over, bulkhead_abi::MemoryRegion { operation: 2, ..over }] {
        assert_eq!(set_regions(&mut rig, 1, &[region]) as u64, Errno::Invalid.to_register());
    }
    assert_eq!(target(&rig, LAUNCHED, LAUNCHED_BASE), Some(SECOND + MIB));
}

#[test]
fn the_guests_tables_reserve_and_describe_its_epc() {
    let rig = rig();
    let has_device = |(vm, _): Who| {
        let tables = rig.peek::<[u8; 0x1000]>(vm, 0xe_0000).unwrap();
        let range = [BASE, BASE + 4 * MIB - 1].map(u64::to_le_bytes).concat();
        tables.windows(range.len()).any(|bytes| bytes == range)
    };
    assert_eq!([VAULT, PLAIN].map(has_device), [true, false]);
}

#[test]
fn a_restart_destroys_that_vms_enclaves_before_its_guest_runs() {
    let mut rig = rig();
    build_enclave(&rig, FIRST, SECOND + MIB - 0x1000);
    build_enclave(&rig, SECOND + MIB, SECOND + 2 * MIB);
    let (guest, pages) = (rig.guest(VAULT), rig.pages);
    rig.out(VAULT, 0xcf9, 1, 6);
    guest.borrow_mut().meanwhile = Some(Box::new(move || {
        assert_eq!(pages.enclaves.lock().unwrap().len(), 2, "the guest ran too early");
    }));
    rig.until(|| guest.borrow().meanwhile.is_none());
    assert_eq!(pages_in_use(&rig), [SECOND + MIB, SECOND + 2 * MIB]);
    assert_eq!(target(&rig, VAULT, BASE), Some(FIRST));
}

#[test]
fn no_message_from_outside_starts_a_vcpu_while_its_epc_is_cleared() {
    const STARTUP: u32 = 6 << 8;
    let message = bulkhead_types::Msi { address: 0xfee0_0000, data: STARTUP | 8 };
    assert_eq!(Message::from_msi(message), None);
}

#[test]
fn a_vm_that_is_created_again_has_the_same_pages_and_no_enclaves() {
    let mut rig = rig();
    assert_eq!((rig.call(Id::PauseVm, 1, 0), rig.call(Id::DestroyVm, 1, 0)), (0, 0));
    let frames = table_frames();
    build_enclave(&rig, SECOND + MIB, SECOND + 2 * MIB);
    assert_eq!(create(&mut rig, "launched", GuestFlags::empty()), 0);
    start_created(&mut rig);
    let guest = rig.guest(LAUNCHED);
    rig.until(|| guest.borrow().entries > 0);
    assert_eq!(target(&rig, LAUNCHED, LAUNCHED_BASE), Some(SECOND + MIB));
    assert!(pages_in_use(&rig).is_empty());
    assert_eq!((rig.call(Id::PauseVm, 1, 0), rig.call(Id::DestroyVm, 1, 0)), (0, 0));
    drop(guest);
    rig.settle();
    assert_eq!(table_frames(), frames);
}

#[test]
fn a_vm_whose_pages_cannot_be_freed_does_not_run() {
    let mut rig = rig();
    build_enclave(&rig, FIRST, SECOND + 64 * MIB);
    rig.out(VAULT, 0xcf9, 1, 6);
    let (vm, entries) = (rig.vm(VAULT.0), rig.guest(VAULT).borrow().entries);
    rig.until(|| vm.state() == State::Off);
    assert_eq!(rig.guest(VAULT).borrow().entries, entries);
    assert!(rig.log().contains("crashed: the CPU would not free the pages of its enclaves"));
}

#[test]
fn vms_on_one_cpu_each_have_their_own_launch_key_until_they_restart() {
    let sharing =
        |name| Vm { share_cpus: Some(true), ..with_epc(name, PreLaunched, &[1], 1, None) };
    let mut rig = start(&processor(), vec![sharing("one"), sharing("other")]).unwrap();
    let (one, other) = ((0, 0), (1, 0));
    rig.wrmsr(one, KEY_HASH, 0x1111).unwrap();
    rig.wrmsr(other, KEY_HASH + 3, 0x3333).unwrap();
    assert_eq!([one, other].map(|who| rig.rdmsr(who, KEY_HASH)), [Ok(0x1111), Ok(INTELS_KEY_HASH)]);
    assert_eq!(rig.guest(other).borrow().registers[&Register::LaunchKeyHash(3)], 0x3333);

    rig.out(one, 0xcf9, 1, 6);
    let guest = rig.guest(one);
    let entries = guest.borrow().entries;
    rig.until(|| guest.borrow().entries > entries);
    assert_eq!(rig.rdmsr(one, KEY_HASH), Ok(INTELS_KEY_HASH));
}

#[test]
fn a_launch_key_that_firmware_has_locked_can_only_be_read() {
    let mut rig = rig_on(&processor().with_msr(FEATURE_CONTROL, 0x4_0005).with_msr(KEY_HASH, 7));
    assert_eq!(rig.rdmsr(VAULT, FEATURE_CONTROL), Ok(0x4_0001));
    assert_eq!(rig.wrmsr(VAULT, KEY_HASH, 1), Err(GENERAL_PROTECTION));
    assert_eq!(rig.rdmsr(VAULT, KEY_HASH), Ok(7));

    let mut rig = rig_on(&processor().with_leaf(7, 0, |leaf| leaf[ECX] &= !(1 << 30)));
    assert_eq!(rig.rdmsr(VAULT, KEY_HASH), Err(GENERAL_PROTECTION), "the CPU has no such MSR");
}

#[test]
fn a_board_that_lacks_the_epc_for_any_vm_says_so_at_boot() {
    let vms =
        || vec![config("service", Service, &[0]), with_epc("big", PostLaunched, &[1], 192, None)];
    for (processor, cause) in [
        (processor(), "the board has 195584 KiB of it left"),
        (SKYLAKE_2015, "the firmware has not turned SGX on"),
        (ZEN_3, "this CPU shows no SGX"),
    ] {
        let problems = start(&processor, vms()).err().unwrap();
        let expected = format!("big needs 192M of SGX's enclave page cache, but {cause}");
        assert!(matches!(&problems[..], [problem] if problem.contains(&expected)), "{problems:?}");
    }
}
