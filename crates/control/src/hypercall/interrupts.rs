//! Interrupts into a post-launched VM, and the signals between it and the device model.

use bulkhead_abi::{Errno, IrqLine, LineOperation};
use bulkhead_devices::{Board, IoApic, Msi};
use bulkhead_types::ensure;
use bulkhead_vmm::lapic::Message;

use super::call::{Call, Outcome};
use crate::events::UpcallVector;

/// Lower vectors belong to exceptions.
const FIRST_INTERRUPT: u8 = 0x20;

pub fn set_upcall(call: &Call, upcall: &UpcallVector) -> Outcome {
    let vector = u8::try_from(call.parameters[0]).ok().filter(|&vector| vector >= FIRST_INTERRUPT);
    upcall.set(vector.ok_or(Errno::Invalid)?);
    Ok(())
}

pub fn inject_msi(call: &Call) -> Outcome {
    let bulkhead_abi::Msi { address, data } = call.copy_from_guest(call.address(1))?;
    let message = Message::from_msi(Msi { address, data: data as u32 & !Msi::LEVEL_TRIGGERED });
    call.target()?.deliver(message.ok_or(Errno::Invalid)?);
    Ok(())
}

pub fn set_line(call: &Call) -> Outcome {
    let (vm, IrqLine { gsi, operation }) = (call.target()?, call.parameters[1].try_into()?);
    ensure(gsi < IoApic::PINS.into(), Errno::Invalid)?;
    let levels: &[bool] = match operation {
        LineOperation::High => &[true],
        LineOperation::Low => &[false],
        LineOperation::RaisingPulse => &[true, false],
        LineOperation::FallingPulse => &[false, true],
    };
    levels.iter().for_each(|&level| vm.set_irq(gsi as u8, level));
    Ok(())
}

pub fn notify_finish(call: &Call) -> Outcome {
    call.target()?.vcpus.get(call.parameters[1] as usize).ok_or(Errno::Invalid)?.wake();
    Ok(())
}
