//! The calls by which the Service VM asks for the hypervisor's log and traces.

use bulkhead_abi::{Errno, trace::*};
use bulkhead_types::{GuestPhys, ensure};

use super::call::{Call, Outcome};
use crate::diagnostics::{Diagnostics, Ring, Sink};

pub fn set_up_ring(call: &Call, diagnostics: &Diagnostics) -> Outcome {
    let (vm, setup) = (call.caller.vm(), call.copy_from_guest::<BufferSetup>(call.address(0))?);
    let (kind, settings) = (BufferKind::try_from(setup.kind)?, &vm.config.scenario.hypervisor);
    let rings = diagnostics.rings.get(usize::from(setup.cpu)).ok_or(Errno::Invalid)?;
    let (is_allowed, element_size) = match kind {
        BufferKind::Log => (true, LOG_ELEMENT_SIZE),
        BufferKind::Trace => (settings.tracing, size_of::<TraceEvent>()),
        BufferKind::Profiling | BufferKind::PowerProfiling => {
            (settings.profiling, size_of::<bulkhead_abi::profiling::RecordHeader>())
        }
    };
    ensure(is_allowed, Errno::NotPermitted)?;
    let mut ring = None;
    if setup.gpa != 0 {
        let address = GuestPhys::new(setup.gpa);
        let header = call.copy_from_guest(address)?;
        ring = Some(Ring::new(vm.memory.clone(), address, &header, element_size as u32)?);
    }
    rings.set(kind, ring);
    if kind == BufferKind::Log {
        diagnostics.log.add_reader();
    }
    Ok(())
}

/// The outcome is in the structure. The call itself fails only if it cannot get that far.
pub fn set_up_trace_hub(call: &Call, diagnostics: &Diagnostics) -> Outcome {
    let (vm, address) = (call.caller.vm(), call.address(0));
    ensure(vm.config.scenario.hypervisor.trace_hub, Errno::NotPermitted)?;
    let mut setup = call.copy_from_guest_for_update::<NpkSetup>(address)?;
    let log = &diagnostics.log;
    let result = log.hub.lock().command(&vm.memory, diagnostics.rings.len(), &setup);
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
    call.copy_to_guest(address, &NpkSetup { result: result as u16, ..setup })
}
