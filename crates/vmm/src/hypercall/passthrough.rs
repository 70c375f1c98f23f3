//! Lending devices to a post-launched VM, and its links.
//!
//! A VM gains things only before it starts, and loses them only while it does not run.

use bulkhead_abi::{Errno, InterruptMonitor, MonitorCommand};
use zerocopy::{FromBytes, IntoBytes};

use super::{Call, ensure};
use crate::{passthrough::Handover, vcpu::Vcpu, vm::State};

const GAINS: &[State] = &[State::Created];
const LOSES: &[State] = &[State::Created, State::Paused];

fn handover(call: &Call) -> Result<Handover<'static>, Errno> {
    let vm = call.target()?;
    vm.vmm.passthrough.handover(vm.id).ok_or(Errno::Invalid)
}

fn change<T: FromBytes + IntoBytes>(
    vcpu: &mut Vcpu,
    call: &Call,
    states: &[State],
    action: impl FnOnce(Handover<'static>, &T) -> Result<(), Errno>,
) -> Result<(), Errno> {
    let request = vcpu.fetch(call.parameters[1])?;
    ensure(states.contains(&call.target()?.state()), Errno::NotPermitted)?;
    action(handover(call)?, &request)?;
    // The Service VM's other vCPUs must not reach what it has given away.
    vcpu.vm.await_flush();
    Ok(())
}

pub fn assign_function(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    change(vcpu, call, GAINS, Handover::assign_function)
}

pub fn deassign_function(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    change(vcpu, call, LOSES, Handover::deassign_function)
}

pub fn assign_windows(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    change(vcpu, call, GAINS, Handover::assign_windows)
}

pub fn deassign_windows(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    change(vcpu, call, LOSES, Handover::deassign_windows)
}

pub fn set_intx(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    change(vcpu, call, GAINS, |to, intx| to.route_intx(intx, true))
}

pub fn reset_intx(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    change(vcpu, call, LOSES, |to, intx| to.route_intx(intx, false))
}

pub fn add_link(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    change(vcpu, call, GAINS, Handover::add_link)
}

pub fn remove_link(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    change(vcpu, call, LOSES, Handover::remove_link)
}

pub fn monitor(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let address = call.parameters[1];
    let mut request: InterruptMonitor = vcpu.fetch(address)?;
    let is_writable = vcpu.ram.is_writable(address, size_of_val(&request));
    ensure(is_writable, Errno::Fault)?;
    let delays = request.command == MonitorCommand::Delay as u32;
    ensure(!(delays && call.target()?.outranks_service()), Errno::NotPermitted)?;
    handover(call)?.monitor(&mut request)?;
    vcpu.store(address, &request)
}
