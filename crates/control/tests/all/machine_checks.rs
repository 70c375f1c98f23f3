//! A machine check stops the VM whose memory it hit, and no other.

use bulkhead_hal::{Exit, HostEvent, LostMemory};
use bulkhead_mm::World;
use bulkhead_scenario::VmKind::{PostLaunched, PreLaunched, Service};
use bulkhead_types::{GuestPhys, HostPhys};

use crate::fake::{Rig, config};
use crate::post_launched::launch;

const SERVICE: usize = 0;
const BORROWER: usize = 1;
const SAFETY: usize = 2;
const OTHER: usize = 3;

fn rig() -> Rig {
    let mut rig = Rig::new([
        config("service", Service, &[0]),
        config("borrower", PostLaunched, &[1]),
        config("safety", PreLaunched, &[2]),
        config("other", PreLaunched, &[3]),
    ]);
    launch(&mut rig, "borrower");
    rig
}

fn memory_of(rig: &Rig, vm: usize) -> HostPhys {
    rig.vm(vm).memory.lookup(World::Normal, GuestPhys::new(0x5040)).unwrap().target
}

/// Whichever CPU turns first takes the record.
fn report(rig: &mut Rig, address: HostPhys, was_consumed: bool) {
    let lost = Some(LostMemory { address, was_consumed });
    let record =
        HostEvent::MachineCheck { bank: 7, status: 0xbad, address: address.as_u64(), lost };
    rig.host.board().events.push_back(record);
    rig.pass(50);
}

fn running(rig: &Rig) -> Vec<usize> {
    rig.vmm.vms.iter().filter(|vm| vm.lifecycle.is_running()).map(|vm| vm.config.id).collect()
}

#[test]
fn lost_memory_stops_the_vm_that_has_it() {
    for (victim, others) in
        [(OTHER, [SERVICE, BORROWER, SAFETY]), (BORROWER, [SERVICE, SAFETY, OTHER])]
    {
        let mut rig = rig();
        let address = memory_of(&rig, victim);
        report(&mut rig, address, false);
        assert_eq!(running(&rig), others);
        let cause = format!("machine check in its memory, at {:#x}", address.as_u64());
        assert!(rig.log().contains(&cause));
    }
}

#[test]
fn a_page_that_the_service_vm_has_not_lent_is_its_own_loss() {
    let mut rig = rig();
    let address = memory_of(&rig, SERVICE);
    report(&mut rig, address, false);
    assert_eq!(running(&rig), [SAFETY, OTHER]);
}

#[test]
fn a_borrower_that_consumes_bad_data_does_not_take_the_service_vm_with_it() {
    let mut rig = rig();
    let address = memory_of(&rig, BORROWER);
    rig.exit((BORROWER, 0), Exit::MachineCheck, &[]).unwrap();
    // The device model is quicker than the housekeeper.
    assert_eq!(rig.call(bulkhead_abi::Id::DestroyVm, 1, 0), 0);
    report(&mut rig, address, true);
    assert_eq!(running(&rig), [SERVICE, SAFETY, OTHER]);
    let log = rig.log();
    // Reading its code could meet the error again, in the hypervisor.
    assert!(log.contains("machine check (vCPU 0)") && !log.contains("   code"), "{log}");
}

#[test]
fn memory_that_no_vm_has_stops_none() {
    let mut rig = rig();
    report(&mut rig, HostPhys::new(1 << 40), false);
    assert_eq!(running(&rig), [SERVICE, BORROWER, SAFETY, OTHER]);
    assert!(rig.log().contains("bank 7: status 0xbad"));
}

#[test]
fn corrected_errors_are_looked_for_once_a_minute() {
    let mut rig = rig();
    let polls_after = |rig: &mut Rig, seconds: u64| {
        rig.host.board().now += seconds * 1000 * crate::fake::MILLISECOND;
        rig.pass(5);
        rig.host.board().machine_check_polls
    };
    assert_eq!([30, 31, 30, 31].map(|seconds| polls_after(&mut rig, seconds)), [1, 2, 2, 3]);
}
