//! The permission rules: what each kind of caller gets for each call in each ring.

use bulkhead_abi::{DEFAULT_UPCALL_VECTOR, Errno, GuestFlags, Id, RegionBatch};
use bulkhead_guests::check::Beneath;
use bulkhead_guests::cpu::hypercall;
use bulkhead_guests::fault::{Fault, catch, in_ring3};
use bulkhead_guests::{check_eq, println};

use crate::child::Command;
use crate::model::{Launched, NOWHERE, address, call, failure};

/// Retired and later calls, gaps in the table, and known calls with other bits wrong.
const UNKNOWN: [u64; 7] =
    [0x8000_0050, 0x8000_0044, 0x8000_0090, 0x8000_00ff, 0, 0x8000_0100, 0x1_8000_0000];

#[derive(Clone, Copy, Debug)]
pub enum Caller {
    Service,
    /// A VM without flags.
    Plain,
    /// A VM with the flag `secure-world`.
    Secure,
}

impl Caller {
    /// What a call must give whose parameters both point nowhere.
    fn expected(self, ring: u8, id: u64) -> Result<i64, Fault> {
        use Errno::{Invalid, NotPermitted};
        use Id::*;
        Ok(failure(match (self, ring, Id::try_from(id)) {
            (Self::Plain, ..) => return Err(Fault::INVALID_OPCODE),
            (_, 3, _) => return Err(Fault::GENERAL_PROTECTION),
            (Self::Secure, _, Ok(InitializeSecureWorld)) => Errno::Fault,
            (Self::Secure, _, Ok(WorldSwitch)) => NotPermitted,
            // No CPU has that APIC ID.
            (Self::Service, _, Ok(OfflineCpu)) => return Ok(0),
            (
                Self::Service,
                _,
                Ok(GetApiVersion | GetPlatformInfo | GetHardwareInfo | CreateVm | SetMemoryRegions),
            ) => Errno::Fault,
            // The scenario does not turn these on.
            (Self::Service, _, Ok(SetupNpkLog | Profiling)) => NotPermitted,
            (Self::Service, _, Ok(SetupSharedBuffer)) => Errno::Fault,
            _ => Invalid,
        }))
    }

    /// Makes every call in both rings. Prints each that ends wrongly, and counts them.
    pub fn wrong_cells(self) -> u64 {
        let mut wrong = 0;
        let skips_ring_3 =
            matches!(self, Self::Plain) && Beneath::KvmOnAmd.skips("VMCALL in ring 3");
        for id in Id::ALL.iter().map(|&id| id as u64).chain(UNKNOWN) {
            let attempt = || hypercall(id, NOWHERE, NOWHERE);
            for (ring, outcome) in [(0, catch(attempt)), (3, in_ring3(attempt))] {
                if outcome != self.expected(ring, id) && !(ring == 3 && skips_ring_3) {
                    println!("{self:?} in ring {ring} got {outcome:?} for {id:#x}");
                    wrong += 1;
                }
            }
        }
        wrong + self.wrongly_permitted_calls()
    }

    /// A refusal is EINVAL, and so is the answer to a VM that is nowhere. So this repeats the
    /// Service VM's calls with parameters for which it gets something else.
    fn wrongly_permitted_calls(self) -> u64 {
        /// A post-launched VM of the scenario. The Service VM calls this before it creates any.
        const TARGET: u64 = 2;
        let mut wrong = 0;
        for &id in Id::ALL {
            let first = match id {
                Id::InitializeSecureWorld | Id::WorldSwitch | Id::SaveRestoreSecureWorld => {
                    continue;
                }
                Id::SetCallbackVector => DEFAULT_UPCALL_VECTOR.into(),
                Id::GetCpuPowerState => TARGET << 24,
                _ => NOWHERE & !0xffff | TARGET,
            };
            let outcome = catch(|| call(id, first, NOWHERE));
            let is_permitted = outcome.is_ok_and(|answer| answer != failure(Errno::Invalid));
            if is_permitted != matches!(self, Self::Service) {
                println!("{self:?} got {outcome:?} for {id:?} with a valid target");
                wrong += 1;
            }
        }
        wrong
    }
}

pub fn the_service_vm_needs_ring_0_and_a_known_id() {
    check_eq!(Caller::Service.wrong_cells(), 0);
    let mut version = [7_u32; 2];
    let target = address(&mut version);
    _ = in_ring3(|| call(Id::GetApiVersion, target, 0));
    hypercall(Id::GetApiVersion as u64 | 1 << 32, target, 0);
    check_eq!(version, [7; 2]);
}

pub fn only_a_post_launched_vm_that_exists_is_a_target() {
    use Id::*;
    // The Service VM itself, where its pre-launched neighbours would be, none, and one that is off.
    for (vm, error) in [
        (0, Errno::Invalid),
        (0xffff, Errno::Invalid),
        (0xfffe, Errno::Invalid),
        (3, Errno::Invalid),
        (1, Errno::NotPermitted),
    ] {
        let mut argument = [0_u64; 64];
        let by_parameter = |id: &&Id| {
            (DestroyVm as u64..=RemoveVirtualDevice as u64).contains(&(**id as u64))
                && **id != SetMemoryRegions
        };
        for &id in Id::ALL.iter().filter(by_parameter) {
            check_eq!((id, call(id, vm.into(), address(&mut argument))), (id, failure(error)));
        }
        let mut batch = RegionBatch {
            vm_id: vm,
            count: 1,
            regions: address(&mut argument),
            ..RegionBatch::default()
        };
        check_eq!(call(SetMemoryRegions, address(&mut batch), 0), failure(error));
        check_eq!(
            call(GetCpuPowerState, u64::from(vm as u8) << 24, address(&mut argument)),
            failure(error)
        );
    }
}

pub fn a_launched_vm_has_only_the_calls_of_its_flags() {
    check_eq!(Launched::start(GuestFlags::empty()).ask(Command::CallAsPlain, 0), 0);
    check_eq!(Launched::start(GuestFlags::SECURE_WORLD).ask(Command::CallAsSecure, 0), 0);
}
