//! The hypercall table, and the one function that decides who may call what.

mod info;
mod interrupts;
mod lifecycle;
mod memory;
mod passthrough;
mod power;
mod profiling;
mod tracing;

use alloc::sync::Arc;

use bulkhead_abi::{Errno, GuestFlags, Id, RegionBatch, power::Query};
use bulkhead_emulator::state::Exception;
use bulkhead_scenario::VmKind;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{
    Vmm, ensure,
    vcpu::{Vcpu, worlds},
    vm::Vm,
};

/// A call that has passed the permission check.
pub struct Call {
    pub parameters: [u64; 2],
    target: Option<Arc<Vm>>,
}

impl Call {
    /// The post-launched VM that the call is about, in a row that names one.
    pub fn target(&self) -> Result<&Arc<Vm>, Errno> {
        self.target.as_ref().ok_or(Errno::Invalid)
    }
}

/// A handler checks all that it reads before it changes anything.
type Handler = fn(&mut Vcpu, &Call) -> Result<(), Errno>;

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
    /// The call changes what VMs there are or what they own, so only one such runs at a time.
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
}

const HYPERCALLS: &[Row] = &[
    Row::service(Id::GetApiVersion, info::version),
    Row::service(Id::GetPlatformInfo, info::platform),
    Row::service(Id::GetHardwareInfo, info::hardware),
    Row::service(Id::OfflineCpu, lifecycle::offline_cpu).exclusive(),
    Row::service(Id::CreateVm, lifecycle::create).exclusive(),
    Row::on_vm(Id::DestroyVm, lifecycle::destroy).exclusive(),
    Row::on_vm(Id::StartVm, lifecycle::start).exclusive(),
    Row::on_vm(Id::PauseVm, lifecycle::pause).exclusive(),
    Row::on_vm(Id::ResetVm, lifecycle::reset).exclusive(),
    Row::on_vm(Id::CreateVcpu, lifecycle::create_vcpu),
    Row::on_vm(Id::SetVcpuRegs, lifecycle::set_registers).exclusive(),
    Row::service(Id::SetCallbackVector, interrupts::set_callback_vector),
    Row::on_vm(Id::InjectMsi, interrupts::inject_msi).disturbing(),
    Row::on_vm(Id::SetIrqLine, interrupts::set_line).disturbing(),
    Row::on_vm(Id::NotifyRequestFinish, interrupts::notify_finish).disturbing(),
    Row::on_vm(Id::SetIoRequestPage, memory::set_request_page).exclusive(),
    Row::service(Id::SetMemoryRegions, memory::set_regions).target(Target::RegionBatch).exclusive(),
    Row::on_vm(Id::WriteProtectPage, memory::write_protect).disturbing().exclusive(),
    Row::on_vm(Id::GpaToHpa, memory::translate),
    Row::on_vm(Id::MonitorInterrupts, passthrough::monitor),
    Row::on_vm(Id::SetPassthroughInterrupt, passthrough::set_intx).exclusive(),
    Row::on_vm(Id::ResetPassthroughInterrupt, passthrough::reset_intx).exclusive(),
    Row::on_vm(Id::AssignPciDevice, passthrough::assign_function).exclusive(),
    Row::on_vm(Id::DeassignPciDevice, passthrough::deassign_function).exclusive(),
    Row::on_vm(Id::AssignMmioDevice, passthrough::assign_windows).exclusive(),
    Row::on_vm(Id::DeassignMmioDevice, passthrough::deassign_windows).exclusive(),
    Row::on_vm(Id::AddVirtualDevice, passthrough::add_link).exclusive(),
    Row::on_vm(Id::RemoveVirtualDevice, passthrough::remove_link).exclusive(),
    Row::service(Id::SetupSharedBuffer, tracing::set_up_ring),
    Row::service(Id::SetupNpkLog, tracing::set_up_trace_hub),
    Row::service(Id::Profiling, profiling::command).exclusive(),
    Row::service(Id::GetCpuPowerState, power::cpu_state).target(Target::PowerQuery),
    Row::needs(GuestFlags::SECURE_WORLD, Id::InitializeSecureWorld, worlds::initialize).exclusive(),
    Row::needs(GuestFlags::SECURE_WORLD, Id::WorldSwitch, worlds::switch),
    Row::needs(GuestFlags::SECURE_WORLD, Id::SaveRestoreSecureWorld, worlds::save_or_restore)
        .exclusive(),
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

/// The flags that let a VM make hypercalls.
const ENABLING: GuestFlags = GuestFlags::SECURE_WORLD;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// The value for RAX.
    Done(u64),
    Fault(Exception),
    /// Nothing was done, and the guest is to run the instruction again.
    Again,
}

#[inline]
pub fn may_call(vm: &Vm) -> bool {
    vm.is_service() || vm.flags.intersects(ENABLING)
}

/// Checks a hypercall that was made in `ring`, and makes it.
#[inline(always)]
pub fn call(vcpu: &mut Vcpu, ring: u8, id: u64, parameters: [u64; 2]) -> Reply {
    if !may_call(&vcpu.vm) {
        return Reply::Fault(Exception::UNDEFINED_OPCODE);
    }
    if ring != 0 {
        return Reply::Fault(Exception::GENERAL_PROTECTION);
    }
    let permitted = |row: &&Row| match row.flags.is_empty() {
        true => vcpu.vm.is_service(),
        false => vcpu.vm.flags.contains(row.flags),
    };
    let Some(row) =
        BY_INDEX[usize::from(id as u8)].filter(|row| row.id as u64 == id).filter(permitted)
    else {
        return Reply::Done(Errno::Invalid.to_register());
    };
    // Its holder may be waiting for this very vCPU to read its mailbox, so it must not spin here.
    let _exclusion = match row.exclusive.then(|| vcpu.vm.exclusion.try_lock()) {
        Some(None) => return Reply::Again,
        guard => guard,
    };
    let target = match row.target {
        Target::None => Ok(None),
        _ => find_target(vcpu, row, parameters[0]).map(Some),
    };
    let result = match target {
        Ok(target) => (row.handler)(vcpu, &Call { parameters, target }),
        Err(error) => Err(error),
    };
    Reply::Done(result.map_or_else(Errno::to_register, |()| 0))
}

#[inline(never)]
fn find_target(caller: &Vcpu, row: &Row, parameter: u64) -> Result<Arc<Vm>, Errno> {
    let relative = match row.target {
        Target::None | Target::FirstParameter => parameter as u16,
        Target::RegionBatch => caller.fetch::<RegionBatch>(parameter)?.vm_id,
        Target::PowerQuery => Query::try_from(parameter)?.vm_id.into(),
    };
    let vmm = caller.vm.vmm;
    let (_, id) = post_launched(vmm).find(|&(known, _)| known == relative).ok_or(Errno::Invalid)?;
    let vm = vmm.vm(id).filter(|vm| !(row.disturbs && vm.outranks_service()));
    vm.ok_or(Errno::NotPermitted)
}

/// Each post-launched VM's ID in hypercalls, and its position in the scenario. No other VM has
/// such an ID, so no other can be a target.
pub fn post_launched(vmm: &Vmm) -> impl Iterator<Item = (u16, usize)> {
    let all = vmm.scenario.vms.iter().enumerate();
    (1..).zip(all.filter(|(_, vm)| vm.kind == VmKind::PostLaunched).map(|(id, _)| id))
}

/// The ID in hypercalls of the VM at this position in the scenario. The Service VM's is 0.
pub fn relative_id(vmm: &Vmm, id: usize) -> Option<u16> {
    let service = vmm.service_vm().map(|service| (0, service.id));
    let found = post_launched(vmm).chain(service).find(|vm| vm.1 == id);
    found.map(|(relative, _)| relative)
}

impl Vcpu {
    /// Copies a structure out of the caller's RAM, so that it cannot change after it is checked.
    pub fn fetch<T: FromBytes + IntoBytes>(&self, address: u64) -> Result<T, Errno> {
        let mut value = T::new_zeroed();
        self.ram.read(address, value.as_mut_bytes()).ok_or(Errno::Fault)?;
        Ok(value)
    }

    /// Copies a structure into the caller's RAM, whole or not at all.
    #[inline(always)]
    pub fn store<T: IntoBytes + Immutable + ?Sized>(
        &self,
        address: u64,
        value: &T,
    ) -> Result<(), Errno> {
        self.ram.write(address, value.as_bytes()).ok_or(Errno::Fault)
    }
}
