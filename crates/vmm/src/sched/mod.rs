//! The one loop of a physical CPU: do what is due, pick a vCPU, run it.

mod remote;
mod scheduler;

use alloc::{boxed::Box, sync::Arc, vec::Vec};

use bulkhead_hal::{ArchVcpu, Host, HostEvent, NEVER, PhysicalCpu};
pub use remote::{Cpus, RemoteCall};
use remote::{LocalCpu, WorkQueue};
use scheduler::{Scheduler, Share};

use crate::percpu::{HostTimer, Kick};
use crate::vcpu::{Debugger, RegisterDump, Vcpu, VcpuHooks};
use crate::vcpu_shared::{State, VcpuShared};
use crate::vm::{self, ShutdownReason, Vm};

/// How often a vCPU that polls for the device model gets to look, while another vCPU has the CPU.
const POLLS_PER_SECOND: u64 = 20_000;

/// What one physical CPU asks of the layer above.
pub trait CpuHooks: VcpuHooks {
    fn host_event(&self, event: HostEvent);
    /// Does what is due of the work that belongs to no VM, and says when there is more.
    fn housekeep(&mut self, now: u64) -> u64;
    fn debugger_of(&self, vm: &Vm) -> Option<&'static dyn Debugger>;
}

pub struct Cpu<A: ArchVcpu, H> {
    host: &'static dyn Host,
    kick: &'static Kick,
    queue: &'static WorkQueue,
    pcpu: PhysicalCpu<A>,
    hooks: H,
    /// In the order of the scheduler's shares.
    vcpus: Vec<Box<Vcpu>>,
    /// The VMs whose devices this CPU ticks.
    timer_vms: Vec<Arc<Vm>>,
    /// The VMs that this CPU starts and stops.
    lifecycle_vms: Vec<Arc<Vm>>,
    scheduler: Scheduler,
    timer: HostTimer,
}

impl<A: ArchVcpu, H: CpuHooks> Cpu<A, H> {
    pub fn new(cpus: &'static Cpus, index: usize, pcpu: PhysicalCpu<A>, hooks: H) -> Self {
        Self {
            host: cpus.host,
            kick: &cpus.kicks()[index],
            queue: &cpus.queues[index],
            pcpu,
            hooks,
            vcpus: Vec::new(),
            timer_vms: Vec::new(),
            lifecycle_vms: Vec::new(),
            scheduler: Scheduler::new(cpus.host.ticks_per_second()),
            timer: HostTimer::default(),
        }
    }

    /// One round of the loop. It returns when the CPU is kicked or an interrupt has come.
    pub fn turn(&mut self) {
        let host = self.host;
        self.kick.acknowledge();
        if self.timer.is_due(host.now()) {
            host.admit_interrupt();
        }
        while let Some(event) = host.take_event() {
            self.hooks.host_event(event);
        }
        if self.queue.has_work() {
            self.queue.run(self);
        }
        let now = host.now();
        let mut deadline = self.tick_devices(now);
        self.serve_vcpus(now);
        deadline = deadline.min(self.step_lifecycles(now));
        let mut polling = false;
        for vcpu in &self.vcpus {
            deadline = deadline.min(vcpu.wake_time());
            polling |= vcpu.is_polling();
        }
        deadline = deadline.min(self.hooks.housekeep(now));

        let is_ready = |index: usize| self.vcpus[index].shared().state() == State::Ready;
        match self.scheduler.choose(now, is_ready) {
            Some(turn) => {
                let poll =
                    if polling { now + host.ticks_per_second() / POLLS_PER_SECOND } else { NEVER };
                self.timer.set_limit(deadline.min(poll).min(turn.until.unwrap_or(NEVER)));
                self.vcpus[turn.index].run(&mut self.pcpu, &self.hooks, &mut self.timer);
            }
            None if polling || deadline <= now || self.kick.is_pending() => core::hint::spin_loop(),
            None => self.sleep(deadline),
        }
    }

    fn sleep(&mut self, deadline: u64) {
        if !self.vcpus.iter().any(|vcpu| vcpu.shared().has_real_apic()) {
            self.timer.set_limit(deadline);
            self.timer.arm(self.host, NEVER);
        }
        self.host.idle();
    }

    /// Returns when a device next needs a tick.
    fn tick_devices(&mut self, now: u64) -> u64 {
        run_due(&mut self.timer_vms, now, |vm| vm.devices.deadline(), Vm::tick_devices)
    }

    /// Returns when the next step is due.
    fn step_lifecycles(&mut self, now: u64) -> u64 {
        run_due(&mut self.lifecycle_vms, now, |vm| vm.lifecycle.deadline(), |vm| vm.step(now))
    }

    fn serve_vcpus(&mut self, now: u64) {
        for index in (0..self.vcpus.len()).rev() {
            let has_vm = self.vcpus[index].serve(&mut self.pcpu, now);
            if !has_vm {
                self.vcpus.remove(index).destroy(&mut self.pcpu);
                self.scheduler.remove(index);
            }
        }
    }
}

/// Does `work` for each VM that is due, drops those that it finds destroyed, and gives the
/// earliest deadline that is left.
#[inline(always)]
fn run_due(
    vms: &mut Vec<Arc<Vm>>,
    now: u64,
    deadline_of: impl Fn(&Vm) -> u64,
    work: impl Fn(&Vm) -> vm::State,
) -> u64 {
    let (mut earliest, mut index) = (NEVER, 0);
    while let Some(vm) = vms.get(index) {
        if deadline_of(vm) <= now && work(vm) == vm::State::Destroyed {
            vms.remove(index);
        } else {
            earliest = earliest.min(deadline_of(vm));
            index += 1;
        }
    }
    earliest
}

impl<A: ArchVcpu, H: CpuHooks> LocalCpu for Cpu<A, H> {
    fn add_vcpu(&mut self, vm: Arc<Vm>, index: usize) {
        match Vcpu::new(&mut self.pcpu, vm.clone(), index, self.hooks.debugger_of(&vm)) {
            Ok(vcpu) => {
                let settings = vm.config.settings;
                self.scheduler.shares.push(Share::new(settings.priority, settings.weight()));
                self.vcpus.push(vcpu);
            }
            Err(error) => {
                vm.vcpus[index].enter(State::Invalid);
                vm.log.ratelimited(
                    log::Level::Error,
                    format_args!("cannot create vCPU {index}: {error}"),
                );
                vm.stop(ShutdownReason::Crash);
                if !vm.config.is_post_launched() {
                    vm.env.events.fatal();
                }
            }
        }
    }

    fn add_timer_vm(&mut self, vm: Arc<Vm>) {
        self.timer_vms.push(vm);
    }

    fn add_lifecycle_vm(&mut self, vm: Arc<Vm>) {
        self.lifecycle_vms.push(vm);
    }

    fn dump_registers(&mut self, wanted: &Arc<VcpuShared>) -> Option<RegisterDump> {
        let vcpu = self.vcpus.iter().find(|vcpu| Arc::ptr_eq(vcpu.shared(), wanted))?;
        Some(vcpu.dump_registers(&mut self.pcpu))
    }
}
