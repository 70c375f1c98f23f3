//! Interrupts into a post-launched VM, and the signals between it and the device model.

use core::sync::atomic::Ordering::SeqCst;

use bulkhead_abi::{Errno, IrqLine, LineOperation};
use bulkhead_devices::{Board, IoApic, Msi};

use super::{Call, ensure};
use crate::{apic::Message, vcpu::Vcpu};

/// Lower vectors belong to exceptions.
const FIRST_INTERRUPT: u8 = 0x20;

pub fn set_callback_vector(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let vector = u8::try_from(call.parameters[0]).ok().filter(|&vector| vector >= FIRST_INTERRUPT);
    vcpu.vm.vmm.upcall_vector.store(vector.ok_or(Errno::Invalid)?, SeqCst);
    Ok(())
}

pub fn inject_msi(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let bulkhead_abi::Msi { address, data } = vcpu.fetch(call.parameters[1])?;
    let message = Message::from_msi(Msi { address, data: data as u32 & !Msi::LEVEL_TRIGGERED });
    call.target()?.deliver(message.ok_or(Errno::Invalid)?);
    Ok(())
}

pub fn set_line(_: &mut Vcpu, call: &Call) -> Result<(), Errno> {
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

pub fn notify_finish(_: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    call.target()?.vcpus.get(call.parameters[1] as usize).ok_or(Errno::Invalid)?.wake();
    Ok(())
}
