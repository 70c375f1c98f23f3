//! Creating, starting, pausing, resetting and destroying post-launched VMs.

use alloc::vec::Vec;

use bulkhead_abi::{Errno, GuestFlags, MAX_VCPUS, VcpuRegs, VmCreation, padded_text};
use bulkhead_scenario::{Flag, MAX_CPUS};
use bulkhead_types::ensure;
use bulkhead_vmm::vm::{Halt, ShutdownReason, State};
use bulkhead_vmm::{config::VmConfig, vcpu_shared};
use log::Level;

use super::call::{Call, Failure, Outcome};
use crate::management::{self, Management};
use crate::table::VmTable;

pub fn bitmap(cpus: &[usize]) -> u64 {
    cpus.iter().fold(0, |bits, cpu| bits | 1 << cpu)
}

pub fn offline_cpu(call: &Call) -> Outcome {
    let is_named = |apic_id: u32| u64::from(apic_id) == call.parameters[0];
    if let Some(retired) = call.caller.vm().vcpus.iter().find(|other| is_named(other.apic_id)) {
        ensure(retired.index != 0, Errno::NotPermitted)?;
        retired.take_offline();
    }
    Ok(())
}

/// The entry of the scenario that an identity stands for: its ID in hypercalls, and its position.
fn identify(vms: &VmTable, identity: [u8; 16]) -> Option<(u16, usize)> {
    let config = |id: usize| &vms.scenario.vms[id];
    let of_rank = |real_time| {
        vms.post_launched().filter(move |&(_, id)| config(id).has(Flag::RealTime) == real_time)
    };
    let named = vms.post_launched().find(|&(_, id)| {
        config(id).uuid.is_some_and(|uuid| uuid.0 == identity)
            || padded_text(&identity) == Some(&config(id).name)
    });
    named.or_else(|| match identity {
        VmCreation::REAL_TIME_UUID => of_rank(true).next(),
        _ if identity == [0; 16] => of_rank(false)
            .filter(|&(_, id)| vms.get(id).is_none())
            .min_by_key(|&(_, id)| config(id).autostarts()),
        _ => of_rank(false)
            .nth(VmCreation::STANDARD_UUIDS.iter().position(|uuid| *uuid == identity)?),
    })
}

/// The CPUs that a request selects, or why it cannot be granted.
fn select_cpus(
    management: &Management,
    config: &VmConfig,
    affinity: u64,
    added: GuestFlags,
) -> Result<Vec<usize>, &'static str> {
    let allowed = bitmap(&config.settings.cpus);
    let chosen = if affinity == 0 { allowed } else { affinity };
    let cpus: Vec<_> = (0..MAX_CPUS).filter(|cpu| chosen >> cpu & 1 != 0).collect();
    let real_time = config.flags.contains(GuestFlags::REAL_TIME);
    let are_dedicated = cpus.iter().all(|&cpu| management.is_dedicated(cpu));
    ensure(chosen & !allowed == 0, "the scenario does not give it those CPUs")?;
    ensure(
        cpus.len() <= MAX_VCPUS,
        "it would have more vCPUs than the I/O request page has slots",
    )?;
    ensure(!real_time || are_dedicated, "a real-time VM needs CPUs of its own")?;
    ensure(
        real_time || !added.contains(GuestFlags::LAPIC_PASSTHROUGH),
        "lapic-passthrough needs real-time",
    )?;
    Ok(cpus)
}

pub fn create(call: &mut Call, vms: &VmTable, management: &'static Management) -> Outcome {
    let address = call.address(0);
    let request: VmCreation = call.copy_from_guest_for_update(address)?;
    let Some((vm_id, id)) = identify(vms, request.identity) else {
        let name = padded_text(&request.identity).unwrap_or_default();
        let message = format_args!("the scenario has no post-launched VM {name:?} to create");
        call.caller.vm().log.ratelimited(Level::Warn, message);
        return Err(Errno::Invalid.into());
    };
    if vms.get(id).is_some() {
        return Err(management.refuse(id, &"it exists already", Errno::Busy).into());
    }
    let added = GuestFlags::from_bits_truncate(request.flags) & GuestFlags::SETTABLE;
    let config = VmConfig::new(vms.scenario, id, added);
    let cpus = select_cpus(management, &config, request.cpu_affinity, added)
        .map_err(|reason| management.refuse(id, &reason, Errno::Invalid))?;
    let caller = call.caller.vm().clone();
    call.answer_later(async move {
        management.create(config, &cpus).await?;
        let (vcpu_count, cpu_affinity) = (cpus.len() as u16, bitmap(&cpus));
        let answer = VmCreation { vm_id, vcpu_count, cpu_affinity, ..request };
        Ok(caller.ram().copy_to_guest(address, &answer)?)
    })
}

/// Linux sends this with no pause before it when the device model dies, and takes the VM's
/// memory back whatever the answer. So it works in every state, and for every severity.
pub fn destroy(call: &mut Call, vms: &'static VmTable) -> Outcome {
    let vm = call.target()?.clone();
    vm.halt(Halt::Destroy);
    ensure(vm.state() == State::Destroyed, Failure::Again)?;
    let has_powered_off = vm.ioreqs.requested_shutdown() == Some(ShutdownReason::PowerOff);
    let end = if has_powered_off { "powered off" } else { "destroyed" };
    vm.log.ratelimited(Level::Info, format_args!("{end}"));
    call.answer_later(async move {
        management::dismantle(vms, vm).await;
        Ok(())
    })
}

pub fn start(call: &Call) -> Outcome {
    let vm = call.target()?;
    ensure(
        vm.vcpus.iter().all(|vcpu| vcpu.state() != vcpu_shared::State::Invalid),
        Errno::NoMemory,
    )?;
    ensure(vm.state() == State::Created && vm.ioreqs.is_set(), Errno::NotPermitted)?;
    ensure(vm.pci.assignment.advance_reset(), Failure::Again)?;
    Ok(ensure(vm.start(), Errno::NotPermitted)?)
}

pub fn pause(call: &Call) -> Outcome {
    let vm = call.target()?;
    if vm.is_protected() {
        return Ok(());
    }
    vm.halt(Halt::Pause);
    ensure(matches!(vm.state(), State::Paused | State::Destroyed), Failure::Again)
}

pub fn reset(call: &mut Call) -> Outcome {
    let vm = call.target()?.clone();
    call.answer_later(async move { Ok(ensure(vm.reset().await, Errno::NotPermitted)?) })
}

/// Creating the VM has made all of its vCPUs. The call remains for older device models.
pub fn create_vcpu() -> Outcome {
    Ok(())
}

pub fn set_registers(call: &Call) -> Outcome {
    let (vm, regs) = (call.target()?, call.copy_from_guest::<VcpuRegs>(call.address(1))?);
    ensure(matches!(vm.state(), State::Created | State::Paused), Errno::NotPermitted)?;
    let target = vm.vcpus.get(usize::from(regs.vcpu)).ok_or(Errno::Invalid)?;
    ensure(call.caller.could_start_with(&regs), Errno::Invalid)?;
    target.set_entry(Some(regs));
    Ok(())
}
