//! The secure world, against the fakes.

use bulkhead_abi::{
    Errno, Id,
    secure::{KeyInfo, SECURE_MEMORY_BASE, SECURE_MEMORY_SIZE, SecureBoot},
};
use bulkhead_hal::Exit;
use bulkhead_hal::Permissions;
use bulkhead_mm::{ADDRESS_LIMIT, LoanChange, Owner, SECURE_RAM};
use bulkhead_scenario::{
    Flag, Scenario, SeedSource,
    VmKind::{PreLaunched, Service},
};
use bulkhead_types::cpu_state::{Register, gpr::*};
use bulkhead_types::{GuestPhys, HostPhys, PAGE_SIZE};
use zerocopy::FromBytes;

use crate::fake::{Rig, config, cpu::Handle, host::SEED, ram::RAM};

const IMAGE: u64 = 0x40_0000;
const SIZE: u32 = 0x1_0000;
const BOOT: u64 = 0x5000;

fn scenario(seed: SeedSource) -> Scenario {
    let vm = |name, cpu| bulkhead_scenario::Vm {
        flags: vec![Flag::SecureWorld],
        ..config(name, PreLaunched, &[cpu])
    };
    let mut scenario = Scenario { vms: vec![vm("one", 1), vm("two", 2)], ..Scenario::default() };
    (scenario.hypervisor.seed, scenario.hypervisor.seed_file) = (seed, Some(SEED.into()));
    scenario
}

fn boot() -> SecureBoot {
    SecureBoot {
        version: 2,
        base: IMAGE as u32,
        entry: IMAGE as u32 + 0x1000,
        memory_size: SIZE,
        ..SecureBoot::default()
    }
}

/// Starts a VM's secure world, and gives that world's guest.
fn initialize(rig: &mut Rig, vm: usize) -> Handle {
    rig.poke(vm, IMAGE + 0x1000, &0x5ec2e7u64);
    assert_eq!(
        rig.hypercall((vm, 0), Id::InitializeSecureWorld as u64, rig.poke(vm, BOOT, &boot()), 0),
        Ok(0)
    );
    rig.newest_guest(vm + 1).unwrap()
}

fn call(rig: &mut Rig, guest: &Handle, id: Id) -> i64 {
    rig.exit_of(guest, Exit::Hypercall, &[(R8, id as u64)]).unwrap() as i64
}

/// Where the ledger says that a VM's secure world has its RAM.
fn secure_ram(rig: &Rig, vm: usize) -> Option<HostPhys> {
    let mut pages = (0..RAM).step_by(PAGE_SIZE).map(HostPhys::from);
    pages.find(|&page| rig.memory.owner(page) == Some(Owner::SecureWorld(vm)))
}

fn read_secure<T: FromBytes>(rig: &Rig, vm: usize, offset: usize) -> T {
    let page = rig.pages.get(secure_ram(rig, vm).unwrap() + offset);
    let mut bytes = [0; 4096];
    bulkhead_emulator::read_page(page, 0, &mut bytes);
    T::read_from_prefix(&bytes).unwrap().0
}

fn reboot(rig: &mut Rig) {
    rig.out((0, 0), 0xcf9, 1, 6);
    rig.pass(100);
}

#[test]
fn four_registers_cross_a_switch_and_nothing_else() {
    let mut rig = Rig::start(scenario(SeedSource::File)).unwrap();
    let normal = rig.guest((0, 0));
    (normal.borrow_mut().general, normal.borrow_mut().xmm) = ([7; 16], [7; 16]);
    let secure = initialize(&mut rig, 0);
    assert_eq!(secure.borrow().registers[&Register::Rip], SECURE_MEMORY_BASE + 0x1000);
    assert_eq!(
        (secure.borrow().general[RSP], secure.borrow().general[RBP], secure.borrow().xmm),
        (SECURE_MEMORY_BASE + u64::from(SIZE), 0, [0; 16])
    );

    secure.borrow_mut().general = [9; 16];
    assert_eq!(call(&mut rig, &secure, Id::WorldSwitch), 0);
    let nines: Vec<_> =
        (0..16).filter(|&register| normal.borrow().general[register] == 9).collect();
    assert_eq!(nines, [RDX, RBX, RSI, RDI]);
}

#[test]
fn the_normal_world_loses_the_image_and_gets_it_back_empty() {
    let mut rig = Rig::start(scenario(SeedSource::File)).unwrap();
    let page = rig.ram(0);
    assert_eq!(page.read(GuestPhys::new(IMAGE + 0x1000), &mut [0]), Some(()));
    let secure = initialize(&mut rig, 0);
    assert_eq!((rig.peek::<u8>(0, IMAGE), rig.peek::<u8>(0, SECURE_MEMORY_BASE)), (None, None));
    assert_eq!(read_secure::<u64>(&rig, 0, 0x1000), 0x5ec2e7);
    let mut left = [1; 8];
    assert_eq!((page.read(GuestPhys::new(IMAGE + 0x1000), &mut left), left), (Some(()), [0; 8]));

    call(&mut rig, &secure, Id::WorldSwitch);
    reboot(&mut rig);
    assert_eq!(
        (rig.peek(0, IMAGE + 0x1000), rig.peek(0, SECURE_MEMORY_BASE + 0x1000)),
        (Some(0u64), Some(0u64))
    );
}

#[test]
fn a_saved_world_survives_one_reset_out_of_reach() {
    let mut rig = Rig::start(scenario(SeedSource::File)).unwrap();
    let (normal, secure) = (rig.guest((0, 0)), initialize(&mut rig, 0));
    secure.borrow_mut().general[RBP] = 1;
    call(&mut rig, &secure, Id::WorldSwitch);
    assert_eq!(call(&mut rig, &normal, Id::SaveRestoreSecureWorld), 0);
    secure.borrow_mut().general[RBP] = 2;

    reboot(&mut rig);
    assert_eq!(rig.peek::<u8>(0, SECURE_MEMORY_BASE), None);
    assert_eq!(call(&mut rig, &normal, Id::WorldSwitch), Errno::NotPermitted.to_register() as i64);
    assert_eq!(call(&mut rig, &normal, Id::SaveRestoreSecureWorld), 0);
    assert_eq!((secure.borrow().general[RBP], read_secure::<u64>(&rig, 0, 0x1000)), (1, 0x5ec2e7));

    reboot(&mut rig);
    assert_eq!(
        call(&mut rig, &normal, Id::SaveRestoreSecureWorld),
        Errno::Invalid.to_register() as i64
    );
    assert_eq!(read_secure::<u64>(&rig, 0, 0x1000), 0);
}

#[test]
fn other_memory_in_the_secure_rams_place_cannot_start_code_inside_a_saved_world() {
    let mut rig = Rig::start(scenario(SeedSource::File)).unwrap();
    let (normal, secure) = (rig.guest((0, 0)), initialize(&mut rig, 0));
    call(&mut rig, &secure, Id::WorldSwitch);
    assert_eq!(call(&mut rig, &normal, Id::SaveRestoreSecureWorld), 0);
    reboot(&mut rig);

    // As a device model can, or a guest by moving the BAR of its shared memory.
    let memory = rig.vm(0).memory.clone();
    let (start, source) = (SECURE_RAM.start, GuestPhys::new(IMAGE));
    let loan =
        LoanChange::Lend { start, size: SIZE as usize, source, permissions: Permissions::all() };
    rig.finish(memory.change_loans::<bulkhead_mm::MapError>(&memory, 1, |_| Ok(loan))).unwrap();
    let (high, low) = ((SECURE_MEMORY_BASE >> 32) as u32, SECURE_MEMORY_BASE as u32);
    let boot =
        SecureBoot { base: low, base_high: high, entry: low + 0x1000, entry_high: high, ..boot() };
    let start = |rig: &mut Rig| rig.call(Id::InitializeSecureWorld, rig.poke(0, BOOT, &boot), 0);
    assert_eq!(start(&mut rig), Errno::Fault.to_register() as i64);

    assert_eq!(call(&mut rig, &normal, Id::SaveRestoreSecureWorld), 0);
    reboot(&mut rig);
    assert_eq!(start(&mut rig), 0, "the secure RAM is open again");
}

#[test]
fn a_bad_request_leaves_the_normal_world_as_it_was() {
    let mut rig = Rig::start(scenario(SeedSource::File)).unwrap();
    let bad = [
        SecureBoot { version: 3, ..boot() },
        SecureBoot { entry: IMAGE as u32 + SIZE, ..boot() },
        SecureBoot { memory_size: 0, ..boot() },
        SecureBoot { memory_size: 15 << 20, ..boot() },
        SecureBoot { base_high: u32::MAX, ..boot() },
    ];
    for boot in bad {
        assert_eq!(
            rig.call(Id::InitializeSecureWorld, rig.poke(0, BOOT, &boot), 0),
            Errno::Fault.to_register() as i64
        );
    }
    let secure = initialize(&mut rig, 0);
    assert_eq!(
        call(&mut rig, &secure, Id::InitializeSecureWorld),
        Errno::NotPermitted.to_register() as i64
    );
}

#[test]
fn a_pre_launched_vm_does_not_wait_for_the_service_vms_calls() {
    let mut scenario = scenario(SeedSource::File);
    scenario.vms.push(config("service", Service, &[0]));
    let mut rig = Rig::start(scenario).unwrap();
    let _management_call = rig.vmm.management.lock_of(&rig.vm(2)).try_lock().unwrap();
    let (normal, secure) = (rig.guest((0, 0)), initialize(&mut rig, 0));
    assert_eq!(secure.borrow().registers[&Register::Rip], SECURE_MEMORY_BASE + 0x1000);
    call(&mut rig, &secure, Id::WorldSwitch);
    normal.borrow_mut().general[RAX] = u64::MAX;
    assert_eq!(call(&mut rig, &normal, Id::SaveRestoreSecureWorld), 0);
}

#[test]
fn a_crash_in_the_secure_world_logs_none_of_its_registers() {
    let mut rig = Rig::start(scenario(SeedSource::File)).unwrap();
    let secure = initialize(&mut rig, 0);
    rig.exit_of(&secure, Exit::TripleFault, &[(RBX, 0x5ec2e7)]).unwrap();
    let log = rig.log();
    assert!(log.contains("one: crashed") && !log.contains("5ec2e7"), "{log}");
}

#[test]
fn keys_differ_by_vm_and_purpose_and_stay_the_same_across_boots() {
    let keys = || {
        let mut rig = Rig::start(scenario(SeedSource::File)).unwrap();
        [0, 1].map(|vm| {
            initialize(&mut rig, vm);
            read_secure::<KeyInfo>(&rig, vm, 0)
        })
    };
    let [one, two] = keys();
    assert_eq!([one, two], keys());
    assert_eq!(one.seed_count, 1);
    assert_ne!(one.user_seeds[0], two.user_seeds[0]);
    assert_ne!(one.user_seeds[0], one.device_seeds[0]);
    // From Python's hmac module, by RFC 5869.
    assert_eq!(
        u64::from_be_bytes(one.attestation_key[..8].try_into().unwrap()),
        0x4083_b1ce_f8f9_0c2b
    );
}

#[test]
fn without_a_seed_there_are_no_keys_and_the_log_says_so() {
    let mut rig = Rig::start(scenario(SeedSource::None)).unwrap();
    initialize(&mut rig, 0);
    let keys = read_secure::<KeyInfo>(&rig, 0, 0);
    assert_eq!((keys.seed_count, keys.attestation_key), (0, [0; 32]));
    assert!(rig.log().contains("no platform seed"));
    let problems = Rig::start(scenario(SeedSource::Random)).err().unwrap();
    assert!(problems[0].contains("gives no random numbers"));
}

#[test]
fn the_service_vm_has_no_page_of_any_secure_ram() {
    let rig = crate::permissions::every_kind();
    let service = Vec::from_iter(rig.vm(0).memory.runs(GuestPhys::new(0)..ADDRESS_LIMIT));
    assert!(!service.is_empty());
    let trusting = |&id: &usize| rig.vmm.scenario.vms[id].has(Flag::SecureWorld);
    let ids: Vec<_> = (0..rig.vmm.scenario.vms.len()).filter(trusting).collect();
    assert_eq!(ids.len(), 2, "one pre-launched, and one post-launched");
    for id in ids {
        let start = secure_ram(&rig, id).unwrap();
        let end = start + SECURE_MEMORY_SIZE as usize;
        assert!(
            service
                .iter()
                .all(|run| run.mapping.target + run.size <= start || end <= run.mapping.target)
        );
    }
}
