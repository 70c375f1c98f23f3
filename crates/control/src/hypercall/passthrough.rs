//! Assigning devices to a post-launched VM, and its links.
//!
//! Devices are assigned only in state Created, and deassigned only in Created or Paused.

use bulkhead_abi::{Errno, InterruptMonitor, MonitorCommand};
use bulkhead_passthrough::Handover;
use bulkhead_types::ensure;
use bulkhead_vmm::vm::State;
use zerocopy::{FromBytes, IntoBytes};

use super::call::{Call, Failure, Outcome, once_ready};

const MAY_ASSIGN: &[State] = &[State::Created];
const MAY_DEASSIGN: &[State] = &[State::Created, State::Paused];

fn handover(call: &Call) -> Result<Handover<'static>, Errno> {
    call.target()?.pci.handover.ok_or(Errno::Invalid)
}

fn change<T: FromBytes + IntoBytes>(
    call: &Call,
    states: &[State],
    action: impl FnOnce(&T) -> Outcome,
) -> Outcome {
    let (vm, request) = (call.target()?, call.copy_from_guest(call.address(1))?);
    ensure(states.contains(&vm.state()), Errno::NotPermitted)?;
    ensure(vm.pci.assignment.advance_reset(), Failure::Again)?;
    action(&request)?;
    // The Service VM's other vCPUs must not reach what it has given away.
    call.caller.vm().memory.await_flush();
    Ok(())
}

pub fn assign_function(call: &Call) -> Outcome {
    change(call, MAY_ASSIGN, |function| Ok(once_ready(handover(call)?.assign_function(function))??))
}

pub fn deassign_function(call: &Call) -> Outcome {
    change(call, MAY_DEASSIGN, |function| Ok(handover(call)?.deassign_function(function)?))
}

pub fn assign_mmio(call: &Call) -> Outcome {
    change(call, MAY_ASSIGN, |device| Ok(handover(call)?.assign_mmio(device)?))
}

pub fn deassign_mmio(call: &Call) -> Outcome {
    change(call, MAY_DEASSIGN, |device| Ok(handover(call)?.deassign_mmio(device)?))
}

pub fn set_intx(call: &Call) -> Outcome {
    change(call, MAY_ASSIGN, |intx| Ok(handover(call)?.route_intx(intx, true)?))
}

pub fn reset_intx(call: &Call) -> Outcome {
    change(call, MAY_DEASSIGN, |intx| Ok(handover(call)?.route_intx(intx, false)?))
}

pub fn add_link(call: &Call) -> Outcome {
    change(call, MAY_ASSIGN, |link| Ok(call.target()?.pci.add_link(link)?))
}

pub fn remove_link(call: &Call) -> Outcome {
    change(call, MAY_DEASSIGN, |link| Ok(call.target()?.pci.remove_link(link)?))
}

pub fn monitor(call: &Call) -> Outcome {
    let address = call.address(1);
    let mut request: InterruptMonitor = call.copy_from_guest_for_update(address)?;
    let delays = request.command == MonitorCommand::Delay as u32;
    ensure(!(delays && call.target()?.config.is_critical()), Errno::NotPermitted)?;
    handover(call)?.monitor(&mut request)?;
    call.copy_to_guest(address, &request)
}
