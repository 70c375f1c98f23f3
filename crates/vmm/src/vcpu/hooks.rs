//! What a vCPU asks of the layer above: to serve hypercalls, and to watch VM exits.

use alloc::sync::Arc;

use bulkhead_abi::{Errno, VcpuRegs};
use bulkhead_hal::Exit;
use bulkhead_types::cpu_state::{CpuState, Exception};
use bulkhead_types::{GuestPhys, task::TaskLockGuard};

use super::secure_world::{Sealing, SecureWorld};
use super::{Vcpu, control_registers, job::JobEnd};
use crate::{guest_tlb::GuestTlb, vcpu_shared::VcpuShared, vm::Vm};

/// It is a type parameter of the run loop, so dispatch to it is static.
pub trait VcpuHooks {
    /// Checks a hypercall that was made in `ring`, and makes it.
    fn hypercall(&self, caller: Caller, ring: u8, id: u64, parameters: [u64; 2]) -> Reply;
    /// While there is one, this CPU's VM exits take a slower path.
    fn exit_observer(&self) -> Option<&dyn ExitObserver>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// The value for RAX.
    Done(u64),
    Fault(Exception),
    /// The call has to wait for something, so the guest is to run the instruction again.
    Again,
    /// The reply comes from the work that was given to the [`Caller`].
    Later,
}

/// All that a hypercall can reach of the vCPU that makes it.
pub struct Caller<'a>(pub(super) &'a mut Vcpu);

impl Caller<'_> {
    #[inline(always)]
    pub fn vm(&self) -> &Arc<Vm> {
        &self.0.vm
    }

    #[inline(always)]
    pub fn ram(&self) -> &GuestTlb {
        &self.0.ram
    }

    /// Whether a vCPU of this machine could start with these control registers.
    pub fn could_start_with(&self, regs: &VcpuRegs) -> bool {
        control_registers::could_start_with(&self.0.cpuid, regs)
    }

    /// Has the vCPU do long work before its guest goes on. The work gives the call's real reply.
    pub fn answer_later(&mut self, work: impl Future<Output = Reply> + 'static) {
        self.0.start_job(async move { JobEnd::Answer(work.await) });
    }

    /// Keeps a lock until the call's long work, if it has any, is over.
    pub fn hold(&mut self, guard: TaskLockGuard<'static>) {
        if let Some(job) = self.0.job.take() {
            self.0.start_job(async move {
                let _guard = guard;
                job.await
            });
        }
    }

    /// Whether the call has left long work to do.
    pub fn has_work(&self) -> bool {
        self.0.job.is_some()
    }

    pub fn initialize_secure_world(&mut self, boot: GuestPhys) -> Result<(), Errno> {
        self.with_secure_world(|world, vm, ram| world.initialize(vm, ram, boot).map(Some))
    }

    pub fn switch_worlds(&mut self) -> Result<(), Errno> {
        self.with_secure_world(|world, _, _| world.switch().map(|()| None))
    }

    pub fn save_or_restore_secure_world(&mut self) -> Result<(), Errno> {
        self.with_secure_world(|world, vm, _| world.save_or_restore(vm))
    }

    /// Ends the run loop too, since what the call has left to do needs the other world's vCPU.
    fn with_secure_world(
        &mut self,
        call: impl FnOnce(&mut SecureWorld, &Arc<Vm>, &GuestTlb) -> Result<Option<Sealing>, Errno>,
    ) -> Result<(), Errno> {
        let Vcpu { secure_world, vm, ram, kick, .. } = self.0;
        let sealing = call(secure_world.as_mut().ok_or(Errno::NotPermitted)?, vm, ram)?;
        kick.set_here();
        if let Some(sealing) = sealing {
            self.0.start_job(async move { JobEnd::Sealed(sealing.await) });
        }
        Ok(())
    }
}

pub struct ExitRecord<'a> {
    pub vm: &'a Vm,
    pub vcpu: &'a VcpuShared,
    pub exit: Exit,
    /// The port, MSR, address, CPUID leaf or hypercall; else the guest's RIP.
    pub detail: u64,
    pub entry_tsc: u64,
    pub exit_tsc: u64,
}

pub trait ExitObserver {
    fn before_entry(&self, vm: &Vm);
    /// The registers are still as the guest left them.
    fn after_exit(&self, record: &ExitRecord, registers: &dyn CpuState);
    fn after_handling(&self, record: &ExitRecord);
}
