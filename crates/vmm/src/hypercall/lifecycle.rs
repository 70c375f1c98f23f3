//! Creating, starting, pausing, resetting and destroying post-launched VMs.

use alloc::{boxed::Box, vec::Vec};
use core::sync::atomic::Ordering::SeqCst;

use bulkhead_abi::{Errno, GuestFlags, MAX_VCPUS, VcpuRegs, VmCreation, padded_text};
use bulkhead_scenario::{self as scenario, Flag, MAX_CPUS};
use log::Level;

use super::{Call, ensure, post_launched};
use crate::{
    Vmm,
    vcpu::{self, Requests, Vcpu},
    vm::{Ending, State, Vm},
};

pub fn bitmap(cpus: &[usize]) -> u64 {
    cpus.iter().fold(0, |bits, cpu| bits | 1 << cpu)
}

pub fn offline_cpu(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let is_named = |apic_id: u32| u64::from(apic_id) == call.parameters[0];
    if let Some(retired) = vcpu.vm.vcpus.iter().find(|other| is_named(other.apic_id)) {
        ensure(retired.index != 0, Errno::NotPermitted)?;
        retired.offline.store(true, SeqCst);
        retired.request(Requests::FOLLOW_VM);
    }
    Ok(())
}

/// The entry of the scenario that an identity stands for: its ID in hypercalls, and its position.
fn identify(vmm: &Vmm, identity: [u8; 16]) -> Option<(u16, usize)> {
    let config = |id: usize| &vmm.scenario.vms[id];
    let of_rank = |real_time| {
        post_launched(vmm).filter(move |&(_, id)| config(id).has(Flag::RealTime) == real_time)
    };
    let named = post_launched(vmm).find(|&(_, id)| {
        config(id).uuid.is_some_and(|uuid| uuid.0 == identity)
            || padded_text(&identity) == Some(&config(id).name)
    });
    named.or_else(|| match identity {
        VmCreation::REAL_TIME_UUID => of_rank(true).next(),
        _ if identity == [0; 16] => of_rank(false)
            .filter(|&(_, id)| vmm.vm(id).is_none())
            .min_by_key(|&(_, id)| config(id).autostarts()),
        _ => of_rank(false)
            .nth(VmCreation::STANDARD_UUIDS.iter().position(|uuid| *uuid == identity)?),
    })
}

/// The CPUs that a request selects, or why it cannot be granted.
fn check_request(
    vmm: &Vmm,
    config: &scenario::Vm,
    affinity: u64,
    flags: GuestFlags,
) -> Result<Vec<usize>, &'static str> {
    let allowed = bitmap(&config.cpus);
    let chosen = if affinity == 0 { allowed } else { affinity };
    let cpus: Vec<_> = (0..MAX_CPUS).filter(|cpu| chosen >> cpu & 1 != 0).collect();
    let is_its_own = |&cpu: &usize| cpu != vmm.housekeeper && vmm.scenario.vms_on(cpu).count() == 1;
    let real_time = (flags | Vm::flags_of(config)).contains(GuestFlags::REAL_TIME);
    let has_real_apic = flags.contains(GuestFlags::LAPIC_PASSTHROUGH);
    ensure(chosen & !allowed == 0, "the scenario does not give it those CPUs")?;
    ensure(
        cpus.len() <= MAX_VCPUS,
        "it would have more vCPUs than the I/O request page has slots",
    )?;
    ensure(!real_time || cpus.iter().all(is_its_own), "a real-time VM needs CPUs of its own")?;
    ensure(real_time || !has_real_apic, "lapic-passthrough needs real-time")?;
    Ok(cpus)
}

pub fn create(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let (vmm, address) = (vcpu.vm.vmm, call.parameters[0]);
    let request: VmCreation = vcpu.fetch(address)?;
    ensure(vcpu.ram.is_writable(address, size_of::<VmCreation>()), Errno::Fault)?;
    let Some((vm_id, id)) = identify(vmm, request.identity) else {
        let name = padded_text(&request.identity).unwrap_or_default();
        let message = format_args!("the scenario has no post-launched VM {name:?} to create");
        vcpu.vm.report(Level::Warn, message);
        return Err(Errno::Invalid);
    };
    let refuse = |reason: &dyn core::fmt::Display, error| {
        vmm.report(id, Level::Warn, format_args!("cannot be created: {reason}"));
        error
    };
    if vmm.vm(id).is_some() {
        return Err(refuse(&"it exists already", Errno::Busy));
    }
    let flags = GuestFlags::from_bits_truncate(request.flags) & GuestFlags::SETTABLE;
    let cpus = check_request(vmm, &vmm.scenario.vms[id], request.cpu_affinity, flags)
        .map_err(|reason| refuse(&reason, Errno::Invalid))?;
    let vm = Vm::build(vmm, id, &cpus, flags).map_err(|error| refuse(&error, Errno::NoMemory))?;
    if let Err(refusal) = vm.io.connect(vm.clone()) {
        vmm.passthrough.release(id);
        return Err(refuse(&refusal, Errno::Busy));
    }
    vm.reset_devices();
    vm.assign_cpus();
    vmm.insert(vm);
    let (vcpu_count, cpu_affinity) = (cpus.len() as u16, bitmap(&cpus));
    vcpu.store(address, &VmCreation { vm_id, vcpu_count, cpu_affinity, ..request })
}

/// Linux sends this with no pause before it when the device model dies, and takes the VM's
/// memory back whatever the answer. So it works in every state, and for every rank.
pub fn destroy(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let vm = call.target()?;
    let end = if vm.farewell() == Some(Ending::PowerOff) { "powered off" } else { "destroyed" };
    vcpu.vm.vmm.destroy(vm);
    vm.report(Level::Info, format_args!("{end}"));
    Ok(())
}

pub fn start(_: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let vm = call.target()?;
    ensure(vm.vcpus.iter().all(|vcpu| vcpu.state() != vcpu::State::Invalid), Errno::NoMemory)?;
    ensure(vm.has_request_page() && vm.launch(State::Created), Errno::NotPermitted)
}

pub fn pause(_: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let vm = call.target()?;
    if !vm.is_protected() {
        vm.halt(State::Paused);
    }
    Ok(())
}

pub fn reset(_: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let vm = call.target()?;
    ensure(vm.change_state(|state| state == State::Paused, State::Created), Errno::NotPermitted)?;
    vm.vcpus.iter().for_each(|vcpu| *vcpu.entry.lock() = None);
    vm.free_request_slots();
    vm.reset_devices();
    Ok(())
}

/// Creating the VM has made all of its vCPUs. The call remains for older device models.
pub fn create_vcpu(_: &mut Vcpu, _: &Call) -> Result<(), Errno> {
    Ok(())
}

pub fn set_registers(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let (vm, regs) = (call.target()?, vcpu.fetch::<VcpuRegs>(call.parameters[1])?);
    ensure(matches!(vm.state(), State::Created | State::Paused), Errno::NotPermitted)?;
    let target = vm.vcpus.get(usize::from(regs.vcpu)).ok_or(Errno::Invalid)?;
    ensure(vcpu.could_start_with(&regs), Errno::Invalid)?;
    *target.entry.lock() = Some(Box::new(regs));
    Ok(())
}
