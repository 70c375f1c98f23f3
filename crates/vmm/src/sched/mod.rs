//! The one loop of a physical CPU: do what is due, pick a tenant, serve it or run its guest.
//!
//! Between any two slices of work the CPU takes its interrupts, and ticks the devices of critical
//! VMs. While a VM wants the CPU, all work for VMs of lower priority is rationed.

mod ration;
mod remote;
mod scheduler;
mod tenant;

use alloc::{sync::Arc, vec::Vec};

use bulkhead_hal::{ArchVcpu, Host, HostEvent, NEVER, PhysicalCpu};
use ration::Ration;
pub use remote::{Cpus, RemoteCall};
use remote::{LocalCpu, WorkQueue};
use scheduler::{Scheduler, Share, Turn};
use tenant::{Outcome, Tenant};

use crate::percpu::{HostTimer, Kick, Slice, Slicer};
use crate::vcpu::{Debugger, RegisterDump, Vcpu, VcpuHooks};
use crate::vcpu_shared::VcpuShared;
use crate::vm::Vm;

/// How often a vCPU that polls for the device model gets to look, while another vCPU has the CPU.
const POLLS_PER_SECOND: u64 = 20_000;

/// What a CPU does between two looks at its interrupts. VMs are named by their places in the scenario.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Loop,
    Housekeeping,
    Devices(usize),
    /// A vCPU's set-up or job, or a step of its VM's start or stop.
    Chore(usize),
    /// With the place of its reason in [`REASONS`](crate::vcpu_shared::REASONS).
    Exit(usize, usize),
}

/// What one physical CPU asks of the layer above.
pub trait CpuHooks: VcpuHooks {
    fn host_event(&self, event: HostEvent);
    /// When the work that belongs to no VM is next due.
    fn housekeeping_time(&self) -> u64;
    /// Does one slice of that work.
    fn housekeep(&mut self, now: u64, slice: &Slice);
    fn debugger_of(&self, vm: &Vm) -> Option<&'static dyn Debugger>;

    // These three are for measuring how long the CPU goes without a look at its interrupts.
    fn begins(&self, activity: Activity);
    fn looks_at_interrupts(&self);
    fn wakes(&self);
}

pub struct Cpu<A: ArchVcpu, H> {
    host: &'static dyn Host,
    kick: &'static Kick,
    queue: &'static WorkQueue,
    pcpu: PhysicalCpu<A>,
    hooks: H,
    /// In the order of the scheduler's shares.
    tenants: Vec<Tenant>,
    /// The real-time and safety VMs whose devices this CPU ticks.
    critical_timer_vms: Vec<Arc<Vm>>,
    /// The other VMs whose devices it ticks.
    timer_vms: Vec<Arc<Vm>>,
    scheduler: Scheduler,
    timer: HostTimer,
    slicer: Slicer,
    outranked_ration: Ration,
    housekeeping_ration: Ration,
    /// Whose turn it is among the outranked: the tenants, and after them the `timer_vms`.
    next_outranked: usize,
}

impl<A: ArchVcpu, H: CpuHooks> Cpu<A, H> {
    pub fn new(cpus: &'static Cpus, index: usize, pcpu: PhysicalCpu<A>, hooks: H) -> Self {
        let (host, kick) = (cpus.host, &cpus.kicks()[index]);
        let slicer = Slicer::new(host, kick);
        hooks.wakes();
        Self {
            host,
            kick,
            queue: &cpus.queues[index],
            pcpu,
            hooks,
            tenants: Vec::new(),
            critical_timer_vms: Vec::new(),
            timer_vms: Vec::new(),
            scheduler: Scheduler::new(host.ticks_per_second()),
            timer: HostTimer::default(),
            outranked_ration: Ration::new(host.ticks_per_second(), Slicer::length_on(host)),
            housekeeping_ration: Ration::new(host.ticks_per_second(), Slicer::length_on(host)),
            slicer,
            next_outranked: 0,
        }
    }

    /// One round of the loop. It returns when the CPU is kicked, an interrupt has come, or it has
    /// done a slice of work.
    pub fn turn(&mut self) {
        let mut now = self.attend();
        self.tick_devices(&mut now);
        // Whatever the work above has raised is seen below, and needs no round of its own.
        self.kick.acknowledge();
        if self.queue.has_work() {
            self.queue.run(self);
            now = self.host.now();
        }
        let mut deadline = NEVER;
        for vm in &self.critical_timer_vms {
            deadline = deadline.min(vm.devices.watch_deadline());
        }
        let mut housekeeping = self.hooks.housekeeping_time();
        if housekeeping <= now {
            now = self.housekeep(now, deadline);
            housekeeping = self.hooks.housekeeping_time();
        }
        self.tenants.iter_mut().for_each(|tenant| tenant.poll(now));
        let turn = self.scheduler.choose(now, |index| self.tenants[index].wants_cpu(now));
        let priority = match turn {
            Some(turn) if self.tenants.len() > 1 => self.tenants[turn.index].priority,
            _ => 0,
        };
        self.kick.set_running_priority(priority);
        for vm in self.timer_vms.iter().filter(|vm| vm.config.settings.priority >= priority) {
            deadline = deadline.min(vm.devices.watch_deadline());
        }
        let mut polling = false;
        for tenant in self.tenants.iter().filter(|tenant| tenant.priority >= priority) {
            deadline = deadline.min(tenant.wake_time(now));
            polling |= tenant.vcpu().is_some_and(Vcpu::is_polling);
        }
        if priority > 0 {
            housekeeping = self.housekeeping_ration.allows_at(housekeeping);
            let Some(next) = self.serve_outranked(priority, now, deadline) else { return };
            deadline = deadline.min(next);
        }
        deadline = deadline.min(housekeeping);
        match turn {
            Some(turn) => self.give(turn, now, deadline, polling),
            None if polling || deadline <= now || self.kick.is_pending() => core::hint::spin_loop(),
            None => self.sleep(deadline),
        }
    }

    #[inline(always)]
    fn take_interrupts(&self) {
        self.hooks.looks_at_interrupts();
        self.host.admit_interrupt();
        while let Some(event) = self.host.take_event() {
            self.hooks.host_event(event);
        }
    }

    /// Does what never waits for more than one slice, and gives the time.
    #[inline(always)]
    fn attend(&mut self) -> u64 {
        self.take_interrupts();
        let now = self.host.now();
        if self.critical_timer_vms.iter().any(|vm| vm.devices.deadline() <= now) {
            return self.tick_critical_devices(now);
        }
        now
    }

    /// Keeps a second copy out of the loop's own code.
    #[inline(never)]
    fn attend_again(&mut self) -> u64 {
        self.attend()
    }

    #[inline(never)]
    fn tick_critical_devices(&mut self, now: u64) -> u64 {
        self.critical_timer_vms.retain(|vm| vm.devices.deadline() > now || vm.tick_devices());
        self.take_interrupts();
        self.host.now()
    }

    /// Ticks the devices of the other VMs that are not outranked.
    #[inline(always)]
    fn tick_devices(&mut self, now: &mut u64) {
        for index in (0..self.timer_vms.len()).rev() {
            let vm = &self.timer_vms[index];
            if vm.devices.deadline() <= *now
                && vm.config.settings.priority >= self.kick.running_priority()
            {
                self.tick(index);
                *now = self.attend_again();
            }
        }
    }

    #[inline(never)]
    fn tick(&mut self, index: usize) {
        let vm = &self.timer_vms[index];
        self.hooks.begins(Activity::Devices(vm.config.id));
        if vm.tick_devices() {
            // If the VM is outranked, nothing else asks to be kicked for its next deadline.
            vm.devices.watch_deadline();
        } else {
            self.timer_vms.remove(index);
        }
    }

    /// Does a slice of housekeeping if its ration allows that, and gives the time.
    #[inline(never)]
    fn housekeep(&mut self, now: u64, deadline: u64) -> u64 {
        if self.kick.running_priority() > 0 && self.housekeeping_ration.allows_at(now) > now {
            return now;
        }
        self.hooks.begins(Activity::Housekeeping);
        self.hooks.housekeep(now, &self.slicer.slice(now, deadline));
        self.housekeeping_ration.charge(now, self.host.now());
        // A tick there kicks this CPU if it sets a new deadline.
        self.attend_again()
    }

    /// Does one slice for a VM below `priority` if the ration allows it, and then gives `None`.
    /// Otherwise says when to look again.
    #[inline(never)]
    fn serve_outranked(&mut self, priority: u8, now: u64, deadline: u64) -> Option<u64> {
        let of_tenants = self.tenants.iter().map(|tenant| (tenant.priority, tenant.chore_time()));
        let of_devices = self
            .timer_vms
            .iter()
            .map(|vm| (vm.config.settings.priority, vm.devices.deadline_or_news()));
        let outranked =
            of_tenants.chain(of_devices).enumerate().filter(|(_, (own, _))| *own < priority);
        let times =
            outranked.map(|(index, (_, time))| (self.outranked_ration.allows_at(time), index));
        // Those that are due count as due now, so that they take turns.
        let first = times.min_by_key(|&(time, index)| (time.max(now), index < self.next_outranked));
        let (time, index) = first.unwrap_or((NEVER, 0));
        if time > now {
            return Some(time);
        }
        match index.checked_sub(self.tenants.len()) {
            Some(index) => self.tick(index),
            None => {
                self.attend_again();
                let tenant = &mut self.tenants[index];
                self.hooks.begins(Activity::Chore(tenant.vm.config.id));
                let outcome = tenant.serve(&mut self.pcpu, &self.slicer.slice(now, deadline), now);
                if matches!(outcome, Outcome::Gone) {
                    self.remove_tenant(index);
                }
            }
        }
        self.next_outranked = index + 1;
        self.outranked_ration.charge(now, self.host.now());
        None
    }

    /// Gives the CPU to the tenant whose turn it is.
    #[inline(always)]
    fn give(&mut self, turn: Turn, now: u64, deadline: u64, polling: bool) {
        if self.tenants.len() > 1 && self.tenants[turn.index].chore_time() <= now {
            // Choosing among many takes a good part of a slice.
            self.attend_again();
        }
        let tenant = &mut self.tenants[turn.index];
        self.hooks.begins(Activity::Chore(tenant.vm.config.id));
        match tenant.serve(&mut self.pcpu, &self.slicer.slice(now, deadline), now) {
            Outcome::Ready(vcpu) => {
                let poll = if polling {
                    now + self.host.ticks_per_second() / POLLS_PER_SECOND
                } else {
                    NEVER
                };
                self.timer.set_limit(deadline.min(poll).min(turn.until.unwrap_or(NEVER)));
                vcpu.run(&mut self.pcpu, &self.hooks, &mut self.timer);
            }
            Outcome::Served => {}
            Outcome::Gone => self.remove_tenant(turn.index),
        }
    }

    #[cold]
    fn remove_tenant(&mut self, index: usize) {
        self.tenants.remove(index);
        self.scheduler.remove(index);
    }

    fn sleep(&mut self, deadline: u64) {
        let mut vcpus = self.tenants.iter().filter_map(Tenant::vcpu);
        if !vcpus.any(|vcpu| vcpu.shared().has_real_apic()) {
            self.timer.set_limit(deadline);
            self.timer.arm(self.host, NEVER);
        }
        self.hooks.looks_at_interrupts();
        self.host.idle();
        self.hooks.wakes();
    }
}

impl<A: ArchVcpu, H: CpuHooks> LocalCpu for Cpu<A, H> {
    fn add_vcpu(&mut self, vm: Arc<Vm>, index: usize) {
        let (settings, debugger) = (vm.config.settings, self.hooks.debugger_of(&vm));
        self.scheduler.shares.push(Share::new(settings.priority, settings.weight()));
        self.tenants.push(Tenant::new(vm, index, debugger));
    }

    fn add_timer_vm(&mut self, vm: Arc<Vm>) {
        let is_critical = vm.config.is_critical();
        if is_critical { &mut self.critical_timer_vms } else { &mut self.timer_vms }.push(vm);
    }

    fn look_at_interrupts(&mut self) {
        self.attend_again();
    }

    fn dump_registers(&mut self, wanted: &Arc<VcpuShared>) -> Option<RegisterDump> {
        let mut vcpus = self.tenants.iter().filter_map(Tenant::vcpu);
        let vcpu = vcpus.find(|vcpu| Arc::ptr_eq(vcpu.shared(), wanted))?;
        Some(vcpu.dump_registers(&mut self.pcpu))
    }
}
