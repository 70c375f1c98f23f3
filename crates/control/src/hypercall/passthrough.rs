//! Assigning devices to a post-launched VM, and its links.
//!
//! Devices are assigned only in state Created, and deassigned only in Created or Paused.

use core::task::Poll;

use bulkhead_abi::{Errno, InterruptMonitor, MonitorCommand};
use bulkhead_passthrough::Handover;
use bulkhead_types::ensure;
use bulkhead_vmm::{vm::State, vpci::VirtualPci};
use zerocopy::{FromBytes, IntoBytes};

use super::call::{Call, Failure, Outcome};

const MAY_ASSIGN: &[State] = &[State::Created];
const MAY_DEASSIGN: &[State] = &[State::Created, State::Paused];

fn handover(call: &Call) -> Result<Handover<'static>, Errno> {
    call.target()?.pci.handover.ok_or(Errno::Invalid)
}

/// Makes a change to the target's devices, with the request that the second parameter points to.
fn change<T: FromBytes + IntoBytes + 'static>(
    call: &mut Call,
    states: &[State],
    action: impl AsyncFnOnce(&'static VirtualPci, Handover<'static>, &T) -> Outcome + 'static,
) -> Outcome {
    let (vm, request) = (call.target()?, call.copy_from_guest(call.address(1))?);
    ensure(states.contains(&vm.state()), Errno::NotPermitted)?;
    ensure(vm.pci.assignment.advance_reset(), Failure::Again)?;
    let (pci, handover, service) = (vm.pci, handover(call)?, call.caller.vm().memory.clone());
    call.answer_later(async move {
        action(pci, handover, &request).await?;
        // The Service VM's other vCPUs must not reach what it has given away.
        service.flushed().await;
        Ok(())
    })
}

pub fn assign_function(call: &mut Call) -> Outcome {
    change(call, MAY_ASSIGN, async |_, handover, function| {
        match handover.assign_function(function).await {
            Poll::Ready(result) => Ok(result?),
            Poll::Pending => Err(Failure::Again),
        }
    })
}

pub fn deassign_function(call: &mut Call) -> Outcome {
    change(call, MAY_DEASSIGN, async |_, handover, function| {
        Ok(handover.deassign_function(function).await?)
    })
}

pub fn assign_mmio(call: &mut Call) -> Outcome {
    change(call, MAY_ASSIGN, async |_, handover, device| Ok(handover.assign_mmio(device).await?))
}

pub fn deassign_mmio(call: &mut Call) -> Outcome {
    change(call, MAY_DEASSIGN, async |_, handover, device| {
        Ok(handover.deassign_mmio(device).await?)
    })
}

pub fn set_intx(call: &mut Call) -> Outcome {
    change(call, MAY_ASSIGN, async |_, handover, intx| Ok(handover.route_intx(intx, true).await?))
}

pub fn reset_intx(call: &mut Call) -> Outcome {
    change(call, MAY_DEASSIGN, async |_, handover, intx| {
        Ok(handover.route_intx(intx, false).await?)
    })
}

pub fn add_link(call: &mut Call) -> Outcome {
    change(call, MAY_ASSIGN, async |pci, _, link| Ok(pci.add_link(link).await?))
}

pub fn remove_link(call: &mut Call) -> Outcome {
    change(call, MAY_DEASSIGN, async |pci, _, link| Ok(pci.remove_link(link).await?))
}

pub fn monitor(call: &Call) -> Outcome {
    let address = call.address(1);
    let mut request: InterruptMonitor = call.copy_from_guest_for_update(address)?;
    let delays = request.command == MonitorCommand::Delay as u32;
    ensure(!(delays && call.target()?.config.is_critical()), Errno::NotPermitted)?;
    handover(call)?.monitor(&mut request)?;
    call.copy_to_guest(address, &request)
}
