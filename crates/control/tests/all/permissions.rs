use bulkhead_abi::{DEFAULT_UPCALL_VECTOR, Errno, Id};
use bulkhead_scenario::{
    Flag,
    VmKind::{PostLaunched, PreLaunched, Service},
};
use bulkhead_vmm::vm::State;

use crate::{
    fake::{Rig, config},
    post_launched::{SCRATCH, launch},
};

const UNDEFINED: u8 = 6;
const GENERAL_PROTECTION: u8 = 13;
const INVALID: i64 = Errno::Invalid.to_register() as i64;
const SECURE_CALLS: [Id; 3] =
    [Id::InitializeSecureWorld, Id::WorldSwitch, Id::SaveRestoreSecureWorld];

/// The ID in hypercalls of the post-launched VM that [`every_kind`] does not create.
const ABSENT: u64 = 3;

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
        config("absent", PostLaunched, &[3]),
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
                if !is_service && !has_flag {
                    assert_eq!(answer, Err(UNDEFINED));
                } else if ring != 0 {
                    assert_eq!(answer, Err(GENERAL_PROTECTION));
                } else if unknown.contains(&id) || needs_flag == is_service {
                    assert_eq!(answer, Ok(INVALID), "{vm} {id:#x}");
                } else {
                    assert!(answer.is_ok(), "{vm} {id:#x}");
                }
            }
        }
    }
}

/// Parameters with which a call that is permitted does no harm, and never gives `EINVAL`.
fn telling_parameters(id: Id) -> [u64; 2] {
    const NOT_RAM: u64 = 1 << 60;
    let first = match id {
        Id::SetCallbackVector => DEFAULT_UPCALL_VECTOR.into(),
        Id::GetCpuPowerState => ABSENT << 24,
        // The low 16 bits name a VM, for the calls that take one.
        _ => NOT_RAM | ABSENT,
    };
    [first, NOT_RAM]
}

/// A refusal is `EINVAL`, which is also the answer to many a bad parameter. So this shows for each
/// call that its rightful callers get something else.
#[test]
fn each_call_is_refused_to_all_but_its_rightful_callers() {
    const SERVICE: usize = 0;
    const WITH_FLAG: [usize; 2] = [2, 4];
    let mut rig = every_kind();
    for &id in Id::ALL {
        let [first, second] = telling_parameters(id);
        for vm in [SERVICE].into_iter().chain(WITH_FLAG) {
            let is_rightful = SECURE_CALLS.contains(&id) != (vm == SERVICE);
            // It has nothing to restore. The secure world's own tests make this call rightly.
            if is_rightful && id == Id::SaveRestoreSecureWorld {
                continue;
            }
            let answer = rig.hypercall((vm, 0), id as u64, first, second).unwrap();
            assert_eq!(answer != INVALID, is_rightful, "VM {vm} got {answer} for {id:?}");
        }
    }
}

#[test]
fn a_vm_with_the_flag_cannot_touch_a_vm_that_runs() {
    let mut rig = every_kind();
    for vm in [2, 4] {
        for id in [Id::PauseVm, Id::ResetVm, Id::DestroyVm] {
            assert_eq!(rig.hypercall((vm, 0), id as u64, 1, 0), Ok(INVALID));
        }
    }
    assert_eq!(rig.vm(3).state(), State::Running);
    assert_eq!(rig.call(Id::DestroyVm, 1, 0), 0);
    assert!(rig.vmm.vms.get(3).is_none());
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
    for relative in [0, 4, 5, 0xfffe, 0xffff] {
        assert_eq!(
            [Id::PauseVm, Id::DestroyVm, Id::SetIrqLine].map(|id| rig.call(id, relative, 0)),
            [INVALID; 3]
        );
    }
    assert!(rig.vmm.vms.iter().all(|vm| vm.state() == State::Running));
}
