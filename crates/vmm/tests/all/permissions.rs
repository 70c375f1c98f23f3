use bulkhead_abi::{Errno, Id};
use bulkhead_scenario::{
    Flag,
    VmKind::{PostLaunched, PreLaunched, Service},
};

use crate::{
    fake::{Rig, config},
    post_launched::{SCRATCH, launch},
};

const UNDEFINED: u8 = 6;
const GENERAL_PROTECTION: u8 = 13;
const INVALID: i64 = Errno::Invalid.to_register() as i64;
const SECURE_CALLS: [Id; 3] =
    [Id::InitializeSecureWorld, Id::WorldSwitch, Id::SaveRestoreSecureWorld];

/// The Service VM; a pre-launched VM without and with the flag; a post-launched VM likewise.
pub fn every_kind() -> Rig {
    let secure = |mut vm: bulkhead_scenario::Vm| {
        vm.flags.push(Flag::SecureWorld);
        vm
    };
    let mut rig = Rig::new([
        config("service", Service, &[0]),
        config("plain", PreLaunched, &[1]),
        secure(config("trusting", PreLaunched, &[2])),
        config("guest", PostLaunched, &[3]),
        secure(config("android", PostLaunched, &[0])),
    ]);
    launch(&mut rig, "guest");
    launch(&mut rig, "android");
    rig
}

#[test]
fn every_cell_of_caller_ring_and_call_gets_its_answer() {
    let mut rig = every_kind();
    let unknown = [0, 0x10, 0x8000_0004, 0x8000_0050, 0x1_8000_0000];
    for (vm, is_service, has_flag) in
        [(0, true, false), (1, false, false), (2, false, true), (3, false, false), (4, false, true)]
    {
        for ring in 0..4 {
            rig.guest((vm, 0)).borrow_mut().ring = ring;
            for id in Id::ALL.iter().map(|&id| id as u64).chain(unknown) {
                // No call can succeed or do harm with these: neither is an address or a VM.
                let answer = rig.hypercall((vm, 0), id, 0xffff_0000_ff00_7fff, 1 << 60);
                let needs_flag = SECURE_CALLS.iter().any(|&call| call as u64 == id);
                match () {
                    () if !is_service && !has_flag => assert_eq!(answer, Err(UNDEFINED)),
                    () if ring != 0 => assert_eq!(answer, Err(GENERAL_PROTECTION)),
                    () if unknown.contains(&id) || needs_flag == is_service => {
                        assert_eq!(answer, Ok(INVALID), "{vm} {id:#x}")
                    }
                    () => assert!(answer.is_ok(), "{vm} {id:#x}"),
                }
            }
        }
    }
}

#[test]
fn a_refused_call_writes_nothing() {
    let mut rig = every_kind();
    assert_eq!(rig.hypercall((2, 0), Id::GetApiVersion as u64, SCRATCH, 0), Ok(INVALID));
    assert_eq!(rig.peek(2, SCRATCH), Some(0u64));
    assert_eq!(rig.call(Id::GetApiVersion, SCRATCH, 0), 0);
    assert_eq!(rig.peek(0, SCRATCH), Some([1u32, 0]));
}

#[test]
fn no_id_makes_a_pre_launched_vm_or_the_service_vm_a_target() {
    let mut rig = every_kind();
    for relative in [0, 3, 4, 0xfffe, 0xffff] {
        assert_eq!(
            [Id::PauseVm, Id::DestroyVm, Id::SetIrqLine].map(|id| rig.call(id, relative, 0)),
            [INVALID; 3]
        );
    }
    assert!(rig.vmm.vms().all(|vm| vm.state() == bulkhead_vmm::vm::State::Running));
}
