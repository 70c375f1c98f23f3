//! One VM's place on a physical CPU: a vCPU, and for the first, the VM's starts and stops.
//!
//! The scheduler picks a tenant, and all of this is then done in that tenant's time.

use alloc::{boxed::Box, sync::Arc};

use bulkhead_hal::{ArchVcpu, NEVER, OutOfFrames, PhysicalCpu};
use bulkhead_types::task::Task;

use crate::percpu::{Progress, Slice};
use crate::vcpu::{Debugger, Served, Vcpu, VcpuBuilder};
use crate::vcpu_shared::{State, VcpuShared};
use crate::vm::{self, CHECKS_PER_SECOND, ShutdownReason, Vm};

enum Stage {
    Building(Box<VcpuBuilder>),
    Built(Box<Vcpu>),
    /// It could not be built.
    Failed,
    /// Its VM is destroyed. Letting go of that may take a slice of its own.
    Gone,
}

/// What has come of [`Tenant::serve`].
pub enum Outcome<'a> {
    /// There was next to nothing to do, and this vCPU can run.
    Ready(&'a mut Vcpu),
    Served,
    /// The tenant is to be dropped.
    Gone,
}

pub struct Tenant {
    pub vm: Arc<Vm>,
    pub priority: u8,
    shared: Arc<VcpuShared>,
    stage: Stage,
    /// The step of the VM's start or stop that is under way, and when to go on with it.
    step: Option<(Task<()>, u64)>,
}

impl Tenant {
    pub fn new(vm: Arc<Vm>, index: usize, debugger: Option<&'static dyn Debugger>) -> Self {
        let stage = Stage::Building(Box::new(VcpuBuilder::new(vm.clone(), index, debugger)));
        let (shared, priority) = (vm.vcpus[index].clone(), vm.config.settings.priority);
        Self { vm, priority, shared, stage, step: None }
    }

    #[inline]
    pub fn vcpu(&self) -> Option<&Vcpu> {
        if let Stage::Built(vcpu) = &self.stage { Some(vcpu) } else { None }
    }

    #[inline]
    pub fn poll(&mut self, now: u64) {
        if let Stage::Built(vcpu) = &mut self.stage {
            vcpu.poll(now);
        }
    }

    #[inline]
    fn step_time(&self) -> u64 {
        match &self.step {
            Some((_, time)) => *time,
            None if self.shared.index == 0 => self.vm.lifecycle.deadline(),
            None => NEVER,
        }
    }

    /// When it next has work that cannot wait until its guest may run.
    pub fn chore_time(&self) -> u64 {
        let has_chore = match &self.stage {
            Stage::Built(vcpu) => vcpu.has_chore(),
            Stage::Failed => !self.shared.pending_requests().is_empty(),
            Stage::Building(_) | Stage::Gone => true,
        };
        if has_chore { 0 } else { self.step_time() }
    }

    #[inline]
    pub fn wants_cpu(&self, now: u64) -> bool {
        match &self.stage {
            Stage::Built(vcpu) => vcpu.wants_cpu() || self.step_time() <= now,
            _ => self.chore_time() <= now,
        }
    }

    /// When it will want the CPU, if it does not now and nobody kicks.
    #[inline]
    pub fn wake_time(&self, now: u64) -> u64 {
        let time = self.step_time().min(self.vcpu().map_or(NEVER, Vcpu::wake_time));
        // If it is due, it waits for its turn like any other that wants the CPU.
        if time <= now { NEVER } else { time }
    }

    /// Does a slice of its most pressing work other than running its guest.
    #[inline(always)]
    pub fn serve<A: ArchVcpu>(
        &mut self,
        pcpu: &mut PhysicalCpu<A>,
        slice: &Slice,
        now: u64,
    ) -> Outcome<'_> {
        let served = match &mut self.stage {
            Stage::Built(vcpu) => vcpu.serve(pcpu, slice),
            Stage::Gone => return Outcome::Gone,
            Stage::Building(_) | Stage::Failed => self.serve_without_vcpu(pcpu, slice),
        };
        match served {
            Served::Slowly => {}
            Served::VmIsDestroyed => self.destroy_vcpu(pcpu),
            Served::Quickly if self.step_time() <= now => self.go_on_with_step(slice, now),
            Served::Quickly => {
                if let Stage::Built(vcpu) = &mut self.stage
                    && self.shared.state() == State::Ready
                {
                    return Outcome::Ready(vcpu);
                }
            }
        }
        Outcome::Served
    }

    #[cold]
    fn serve_without_vcpu<A: ArchVcpu>(
        &mut self,
        pcpu: &mut PhysicalCpu<A>,
        slice: &Slice,
    ) -> Served {
        let Stage::Building(builder) = &mut self.stage else {
            self.shared.take_requests();
            let is_destroyed = self.vm.state() == vm::State::Destroyed;
            return if is_destroyed { Served::VmIsDestroyed } else { Served::Quickly };
        };
        match builder.advance(pcpu, slice) {
            Ok(None) => {}
            Ok(Some(vcpu)) => self.stage = Stage::Built(vcpu),
            Err(error) => self.fail(error),
        }
        Served::Slowly
    }

    fn fail(&mut self, error: OutOfFrames) {
        let (vm, index) = (&self.vm, self.shared.index);
        self.stage = Stage::Failed;
        self.shared.enter(State::Invalid);
        vm.log.ratelimited(log::Level::Error, format_args!("cannot create vCPU {index}: {error}"));
        vm.stop(ShutdownReason::Crash);
        if !vm.config.is_post_launched() {
            vm.env.events.fatal();
        }
    }

    #[cold]
    fn destroy_vcpu<A: ArchVcpu>(&mut self, pcpu: &mut PhysicalCpu<A>) {
        if let Stage::Built(vcpu) = core::mem::replace(&mut self.stage, Stage::Gone) {
            vcpu.destroy(pcpu);
        }
    }

    #[cold]
    fn go_on_with_step(&mut self, slice: &Slice, now: u64) {
        let vm = self.vm.clone();
        let (task, time) =
            self.step.get_or_insert_with(|| (Box::pin(async move { vm.step().await }), now));
        match slice.run(task) {
            Progress::Done(()) => self.step = None,
            Progress::Busy => {}
            Progress::Waiting => {
                *time = now + self.vm.env.host.ticks_per_second() / CHECKS_PER_SECOND
            }
        }
    }
}
