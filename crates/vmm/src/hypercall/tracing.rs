//! The calls by which the Service VM asks for the hypervisor's log and traces.

use bulkhead_abi::{Errno, trace::*};

use super::{Call, ensure};
use crate::{
    diagnostics::{Ring, Sink},
    vcpu::Vcpu,
};

pub fn set_up_ring(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let (vmm, setup) = (vcpu.vm.vmm, vcpu.fetch::<BufferSetup>(call.parameters[0])?);
    let (kind, settings) = (BufferKind::try_from(setup.kind)?, &vmm.scenario.hypervisor);
    let cpu = vmm.diagnostics.cpus.get(usize::from(setup.cpu)).ok_or(Errno::Invalid)?;
    let (is_allowed, element_size) = match kind {
        BufferKind::Log => (true, LOG_ELEMENT_SIZE),
        BufferKind::Trace => (settings.tracing, size_of::<TraceEvent>()),
        BufferKind::Profiling | BufferKind::PowerProfiling => {
            (settings.profiling, size_of::<bulkhead_abi::profiling::RecordHeader>())
        }
    };
    ensure(is_allowed, Errno::NotPermitted)?;
    let ring = |at| Ring::new(vcpu.vm.clone(), at, &vcpu.fetch(at)?, element_size as u32);
    cpu.set_ring(kind, (setup.gpa != 0).then(|| ring(setup.gpa)).transpose()?);
    if kind == BufferKind::Log {
        vmm.diagnostics.log.add_reader();
    }
    Ok(())
}

/// The outcome is in the structure. The call itself fails only if it cannot get that far.
pub fn set_up_trace_hub(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let (vmm, address) = (vcpu.vm.vmm, call.parameters[0]);
    ensure(vmm.scenario.hypervisor.trace_hub, Errno::NotPermitted)?;
    let mut setup = vcpu.fetch::<NpkSetup>(address)?;
    ensure(vcpu.ram.is_writable(address, size_of::<NpkSetup>()), Errno::Fault)?;
    let log = &vmm.diagnostics.log;
    let result = log.hub.lock().command(vmm, &setup);
    match result {
        NpkResult::Ok if setup.command != NpkCommand::Disable as u16 => {
            if setup.log_level != NpkSetup::KEEP_LEVEL {
                log.set_threshold(Sink::TraceHub, setup.log_level.try_into().unwrap_or(u8::MAX));
            }
            log.add_reader();
        }
        NpkResult::Enabled | NpkResult::Disabled => {
            setup.log_level = log.threshold(Sink::TraceHub).into();
            setup.mmio_base = log.hub.lock().base();
        }
        NpkResult::Ok | NpkResult::Failed => {}
    }
    vcpu.store(address, &NpkSetup { result: result as u16, ..setup })
}
