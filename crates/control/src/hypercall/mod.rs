//! The hypercall table, and the one function that decides who may call what.

mod call;
mod info;
mod interrupts;
mod lifecycle;
mod memory;
mod passthrough;
mod power;
mod profiling;
mod secure_world;
mod tracing;

use alloc::sync::Arc;

use bulkhead_abi::{Errno, GuestFlags, Id, RegionBatch, power::Query};
use bulkhead_types::cpu_state::Exception;
use bulkhead_vmm::vcpu::{Caller, Reply};
use bulkhead_vmm::vm::Vm;
use call::{Call, Failure, Outcome, reply_to};

use crate::{system::Vmm, table::VmTable};

/// Passes a handler the call and the parts of the system that it needs. A handler checks all that
/// it reads before it changes anything, and leaves whatever takes long to [`Call::answer_later`].
type Handler = fn(&mut Call, &'static Vmm) -> Outcome;

/// Where a call names the VM that it is about.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Target {
    None,
    FirstParameter,
    RegionBatch,
    PowerQuery,
}

#[derive(Clone, Copy)]
struct Row {
    id: Id,
    handler: Handler,
    /// What the caller must hold. With none, the call is the Service VM's alone.
    flags: GuestFlags,
    target: Target,
    /// The call would disturb its target, so the target must not outrank the Service VM.
    disturbs: bool,
    /// The call changes what VMs there are or what they own, so its caller makes one such at a time.
    exclusive: bool,
}

impl Row {
    const fn service(id: Id, handler: Handler) -> Self {
        let (flags, target) = (GuestFlags::empty(), Target::None);
        Self { id, handler, flags, target, disturbs: false, exclusive: false }
    }

    const fn needs(flags: GuestFlags, id: Id, handler: Handler) -> Self {
        Self { flags, ..Self::service(id, handler) }
    }

    const fn on_vm(id: Id, handler: Handler) -> Self {
        Self::service(id, handler).target(Target::FirstParameter)
    }

    const fn target(self, target: Target) -> Self {
        Self { target, ..self }
    }

    const fn disturbing(self) -> Self {
        Self { disturbs: true, ..self }
    }

    const fn exclusive(self) -> Self {
        Self { exclusive: true, ..self }
    }

    #[inline(always)]
    fn is_open_to(&self, caller: &Vm) -> bool {
        if self.flags.is_empty() {
            caller.config.is_service()
        } else {
            caller.config.flags.contains(self.flags)
        }
    }
}

#[rustfmt::skip]
const HYPERCALLS: &[Row] = &[
    Row::service(Id::GetApiVersion, |call, _| info::version(call)),
    Row::service(Id::GetPlatformInfo, |call, vmm| info::platform(call, vmm.vms, vmm.host)),
    Row::service(Id::GetHardwareInfo, |call, vmm| info::hardware(call, vmm.host)),
    Row::service(Id::GetCpuPowerState, |call, _| power::cpu_state(call)).target(Target::PowerQuery),

    Row::service(Id::OfflineCpu, |call, _| lifecycle::offline_cpu(call)).exclusive(),
    Row::service(Id::CreateVm, |call, vmm| lifecycle::create(call, vmm.vms, &vmm.management)).exclusive(),
    Row::on_vm(Id::DestroyVm, |call, vmm| lifecycle::destroy(call, vmm.vms)).exclusive(),
    Row::on_vm(Id::StartVm, |call, _| lifecycle::start(call)).exclusive(),
    Row::on_vm(Id::PauseVm, |call, _| lifecycle::pause(call)).exclusive(),
    Row::on_vm(Id::ResetVm, |call, _| lifecycle::reset(call)).exclusive(),
    Row::on_vm(Id::CreateVcpu, |_, _| lifecycle::create_vcpu()),
    Row::on_vm(Id::SetVcpuRegs, |call, _| lifecycle::set_registers(call)).exclusive(),

    Row::service(Id::SetCallbackVector, |call, vmm| interrupts::set_upcall(call, vmm.upcall_vector)),
    Row::on_vm(Id::InjectMsi, |call, _| interrupts::inject_msi(call)).disturbing(),
    Row::on_vm(Id::SetIrqLine, |call, _| interrupts::set_line(call)).disturbing(),
    Row::on_vm(Id::NotifyRequestFinish, |call, _| interrupts::notify_finish(call)).disturbing(),

    Row::on_vm(Id::SetIoRequestPage, |call, _| memory::set_ioreq_page(call)).exclusive(),
    Row::service(Id::SetMemoryRegions, |call, vmm| memory::set_regions(call, &vmm.management)).target(Target::RegionBatch).exclusive(),
    Row::on_vm(Id::WriteProtectPage, |call, vmm| memory::write_protect(call, &vmm.management)).disturbing().exclusive(),
    Row::on_vm(Id::GpaToHpa, |call, _| memory::translate(call)),

    Row::on_vm(Id::MonitorInterrupts, |call, _| passthrough::monitor(call)),
    Row::on_vm(Id::SetPassthroughInterrupt, |call, _| passthrough::set_intx(call)).exclusive(),
    Row::on_vm(Id::ResetPassthroughInterrupt, |call, _| passthrough::reset_intx(call)).exclusive(),
    Row::on_vm(Id::AssignPciDevice, |call, _| passthrough::assign_function(call)).exclusive(),
    Row::on_vm(Id::DeassignPciDevice, |call, _| passthrough::deassign_function(call)).exclusive(),
    Row::on_vm(Id::AssignMmioDevice, |call, _| passthrough::assign_mmio(call)).exclusive(),
    Row::on_vm(Id::DeassignMmioDevice, |call, _| passthrough::deassign_mmio(call)).exclusive(),
    Row::on_vm(Id::AddVirtualDevice, |call, _| passthrough::add_link(call)).exclusive(),
    Row::on_vm(Id::RemoveVirtualDevice, |call, _| passthrough::remove_link(call)).exclusive(),

    Row::service(Id::SetupSharedBuffer, |call, vmm| tracing::set_up_ring(call, vmm.diagnostics)),
    Row::service(Id::SetupNpkLog, |call, vmm| tracing::set_up_trace_hub(call, vmm.diagnostics)),
    Row::service(Id::Profiling, |call, vmm| profiling::command(call, &vmm.diagnostics.profiler, vmm.vms, vmm.host)).exclusive(),

    Row::needs(GuestFlags::SECURE_WORLD, Id::InitializeSecureWorld, |call, _| secure_world::initialize(call)).exclusive(),
    Row::needs(GuestFlags::SECURE_WORLD, Id::WorldSwitch, |call, _| secure_world::switch(call)),
    Row::needs(GuestFlags::SECURE_WORLD, Id::SaveRestoreSecureWorld, |call, _| secure_world::save_or_restore(call)).exclusive(),
];

/// The rows by the low byte of their IDs.
static BY_INDEX: [Option<&Row>; 256] = {
    let (mut rows, mut position) = ([None; 256], 0);
    while position < HYPERCALLS.len() {
        let index = HYPERCALLS[position].id as u8 as usize;
        assert!(rows[index].is_none(), "two rows have one ID");
        rows[index] = Some(&HYPERCALLS[position]);
        position += 1;
    }
    assert!(HYPERCALLS.len() == Id::ALL.len(), "a call has no row");
    rows
};

/// Checks a hypercall that was made in `ring`, and makes it.
#[inline(always)]
pub fn dispatch(
    vmm: &'static Vmm,
    caller: Caller,
    ring: u8,
    id: u64,
    parameters: [u64; 2],
) -> Reply {
    let vm = caller.vm();
    if !vm.config.may_hypercall() {
        return Reply::Fault(Exception::UNDEFINED_OPCODE);
    }
    if ring != 0 {
        return Reply::Fault(Exception::GENERAL_PROTECTION);
    }
    let row = BY_INDEX[usize::from(id as u8)].filter(|row| row.id as u64 == id);
    let Some(row) = row.filter(|row| row.is_open_to(vm)) else {
        return Reply::Done(Errno::Invalid.to_register());
    };
    let call = &mut Call { caller, parameters, target: None };
    let is_plain = row.target == Target::None && !row.exclusive;
    let outcome = if is_plain { (row.handler)(call, vmm) } else { lock_and_call(vmm, row, call) };
    reply_to(outcome)
}

#[inline(never)]
fn lock_and_call(vmm: &'static Vmm, row: &Row, call: &mut Call) -> Outcome {
    let mut guard = None;
    if row.exclusive {
        guard = Some(vmm.management.lock_of(call.caller.vm()).try_lock().ok_or(Failure::Again)?);
    }
    call.target = find_target(vmm.vms, row, call)?;
    let outcome = (row.handler)(call, vmm);
    if let Some(guard) = guard {
        call.caller.hold(guard);
    }
    outcome
}

fn find_target(vms: &VmTable, row: &Row, call: &Call) -> Result<Option<Arc<Vm>>, Errno> {
    let relative = match row.target {
        Target::None => return Ok(None),
        Target::FirstParameter => call.parameters[0] as u16,
        Target::RegionBatch => call.copy_from_guest::<RegionBatch>(call.address(0))?.vm_id,
        Target::PowerQuery => Query::try_from(call.parameters[0])?.vm_id.into(),
    };
    let (_, id) =
        vms.post_launched().find(|&(known, _)| known == relative).ok_or(Errno::Invalid)?;
    match vms.get(id) {
        Some(vm) if !(row.disturbs && vm.config.is_critical()) => Ok(Some(vm)),
        _ => Err(Errno::NotPermitted),
    }
}
