//! Stops the VM whose memory a machine check has hit, and no other.

use bulkhead_hal::LostMemory;
use bulkhead_mm::{ADDRESS_LIMIT, Owner};
use bulkhead_types::{GuestPhys, HostPhys, VmSet, task::yield_now};
use bulkhead_vmm::vm::{ShutdownReason, Vm};

use crate::system::Vmm;

pub async fn stop_owner(vmm: &Vmm, LostMemory { address, was_consumed }: LostMemory) {
    let owners = match vmm.memory.owner(address) {
        None => return,
        Some(Owner::Shared(peers)) => peers,
        Some(Owner::Vm(id) | Owner::SecureWorld(id)) => VmSet::only(id),
    };
    let stop = |vm: &Vm| {
        if vm.stop(ShutdownReason::Crash) {
            vm.report_crash(format_args!(
                "machine check in its memory, at {:#x}",
                address.as_u64()
            ));
        }
    };
    // The Service VM owns the pages that it has lent, but keeps nothing of its own in them.
    let mut is_lent = false;
    if let Some(service) = vmm.vms.service()
        && vmm.memory.owner(address) == Some(Owner::Vm(service.config.id))
    {
        // Whoever consumed it has stopped, and a borrower may have given its pages back by now.
        if was_consumed {
            return;
        }
        for vm in vmm.vms.iter().filter(|vm| vm.config.is_post_launched()) {
            if maps(&vm, address).await {
                is_lent = true;
                stop(&vm);
            }
            yield_now().await;
        }
    }
    for vm in vmm.vms.iter().filter(|vm| !is_lent && owners.contains(vm.config.id)) {
        stop(&vm);
        yield_now().await;
    }
}

async fn maps(vm: &Vm, address: HostPhys) -> bool {
    for run in vm.memory.runs(GuestPhys::new(0)..ADDRESS_LIMIT) {
        if (run.mapping.target..run.mapping.target + run.size).contains(&address) {
            return true;
        }
        yield_now().await;
    }
    false
}
