//! The one loop of a physical CPU: do what is due, pick a vCPU, run it.

mod doorbell;
mod errand;
mod housekeeper;
mod scheduler;
mod timer;

use alloc::{boxed::Box, sync::Arc, vec::Vec};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub use doorbell::Doorbell;
pub use errand::Errand;
use housekeeper::Housekeeper;
use scheduler::{Scheduler, Share};
use spin::Mutex;
pub use timer::HostTimer;

use crate::{
    Vmm,
    arch::ArchVcpu,
    host::{Host, HostEvent, NEVER},
    vcpu::{State, Vcpu},
    vm::{self, Ending, Vm},
};

/// How often a vCPU that polls for the device model gets to look, while another vCPU has the CPU.
const POLLS_PER_SECOND: u64 = 20_000;

/// New work for a CPU.
pub enum Duty {
    /// To run the VM's vCPU with this index.
    Vcpu(Arc<Vm>, usize),
    /// To tick the VM's devices.
    Devices(Arc<Vm>),
    Errand(Box<dyn FnOnce() + Send>),
}

/// The part of a physical CPU that the others may touch.
pub struct Inbox {
    pub doorbell: Doorbell,
    duties: Mutex<Vec<Duty>>,
    has_duties: AtomicBool,
}

impl Inbox {
    pub fn new(host: &'static dyn Host, cpu: usize) -> Self {
        let doorbell = Doorbell::new(host, cpu);
        Self { doorbell, duties: Mutex::default(), has_duties: AtomicBool::new(false) }
    }

    pub fn assign(&self, duty: Duty) {
        self.duties.lock().push(duty);
        self.has_duties.store(true, SeqCst);
        self.doorbell.ring();
    }
}

pub struct Cpu<A> {
    vmm: &'static Vmm,
    index: usize,
    inbox: &'static Inbox,
    /// In the order of the scheduler's shares.
    vcpus: Vec<Box<Vcpu<A>>>,
    /// The vCPU whose state the hardware holds. It stays bound until another needs the CPU.
    bound: Option<usize>,
    /// The VMs whose devices this CPU ticks.
    tended: Vec<Arc<Vm>>,
    scheduler: Scheduler,
    timer: HostTimer,
    /// On one CPU only.
    housekeeper: Option<Housekeeper>,
}

impl<A: ArchVcpu> Cpu<A> {
    pub fn new(vmm: &'static Vmm, index: usize) -> Self {
        Self {
            vmm,
            index,
            inbox: &vmm.cpus[index],
            vcpus: Vec::new(),
            bound: None,
            tended: Vec::new(),
            scheduler: Scheduler::new(vmm.host.ticks_per_second()),
            timer: HostTimer::default(),
            housekeeper: (index == vmm.housekeeper).then(Housekeeper::default),
        }
    }

    /// One round of the loop. It returns when the doorbell has rung or an interrupt has come.
    pub fn turn(&mut self) {
        let host = self.vmm.host;
        self.inbox.doorbell.answer();
        if self.timer.is_due(host.now()) {
            host.admit_interrupt();
        }
        while let Some(event) = host.take_event() {
            self.dispatch(event);
        }
        if self.inbox.has_duties.load(SeqCst) {
            self.take_duties();
        }
        let now = host.now();
        let mut deadline = self.tick_devices(now);
        self.serve_vcpus(now);
        let mut polling = false;
        for vcpu in self.vcpus.iter_mut().map(|vcpu| vcpu.plain()) {
            if vcpu.mailbox.index == 0 {
                deadline = deadline.min(vcpu.vm.advance(now));
            }
            deadline = deadline.min(vcpu.wake_time());
            polling |= vcpu.is_polling();
        }
        if let Some(housekeeper) = &mut self.housekeeper {
            deadline = deadline.min(housekeeper.work(self.vmm, now));
        }

        let is_ready = |index: usize| self.vcpus[index].mailbox.state() == State::Ready;
        match self.scheduler.choose(now, is_ready) {
            Some(turn) => {
                let poll =
                    if polling { now + host.ticks_per_second() / POLLS_PER_SECOND } else { NEVER };
                self.timer.set_limit(deadline.min(poll).min(turn.until.unwrap_or(NEVER)));
                self.bind(turn.index);
                self.vcpus[turn.index].run(&mut self.timer);
            }
            None if polling || deadline <= now || self.inbox.doorbell.has_rung() => {
                core::hint::spin_loop()
            }
            None => self.sleep(deadline),
        }
    }

    fn sleep(&mut self, deadline: u64) {
        if !self.vcpus.iter().any(|vcpu| vcpu.mailbox.has_real_apic()) {
            self.timer.set_limit(deadline);
            self.timer.arm(self.vmm.host, NEVER);
        }
        self.vmm.host.idle();
    }

    fn dispatch(&self, event: HostEvent) {
        match event {
            HostEvent::Device(vector) => self.vmm.passthrough.interrupt(vector),
            HostEvent::MachineCheck { bank, status, address } => {
                self.vmm.failures.machine_check(self.vmm, self.index, bank, status, address);
            }
        }
    }

    #[cold]
    fn take_duties(&mut self) {
        self.inbox.has_duties.store(false, SeqCst);
        let duties = core::mem::take(&mut *self.inbox.duties.lock());
        for duty in duties {
            match duty {
                Duty::Vcpu(vm, index) => self.adopt(vm, index),
                Duty::Devices(vm) => self.tended.push(vm),
                Duty::Errand(job) => job(),
            }
        }
    }

    fn adopt(&mut self, vm: Arc<Vm>, index: usize) {
        self.unbind();
        match Vcpu::new(vm.clone(), index) {
            Ok(vcpu) => {
                self.scheduler.shares.push(Share::new(vm.config.priority, vm.config.weight()));
                self.vcpus.push(vcpu);
            }
            Err(error) => {
                vm.vcpus[index].enter(State::Invalid);
                vm.report(log::Level::Error, format_args!("cannot create vCPU {index}: {error}"));
                vm.stop(Ending::Crash);
                if !vm.is_post_launched() {
                    self.vmm.give_up();
                }
            }
        }
    }

    /// Returns when a device next needs a tick.
    fn tick_devices(&mut self, now: u64) -> u64 {
        let mut deadline = NEVER;
        self.tended.retain(|vm| {
            let due = vm.devices_due() <= now;
            if due {
                vm.tick_devices();
            }
            deadline = deadline.min(vm.devices_due());
            // Asked after the tick, which may have swallowed the wake-up that announces the end.
            !(due && vm.state() == vm::State::Destroyed)
        });
        deadline
    }

    fn serve_vcpus(&mut self, now: u64) {
        for index in (0..self.vcpus.len()).rev() {
            let requests = self.vcpus[index].mailbox.take_requests();
            if requests.intersects(Vcpu::NEED_BINDING) {
                self.bind(index);
            }
            if !requests.is_empty() && !self.vcpus[index].plain().serve(requests) {
                self.unbind();
                self.vcpus.remove(index);
                self.scheduler.remove(index);
                continue;
            }
            let vcpu = self.vcpus[index].plain();
            vcpu.poll(now);
            if vcpu.has_init_to_take() {
                self.bind(index);
                self.vcpus[index].plain().take_init();
            }
        }
    }

    fn bind(&mut self, index: usize) {
        if self.bound != Some(index) {
            self.unbind();
            self.vcpus[index].arch.bind();
            if let Some((msr, value)) = self.vcpus[index].class {
                self.vmm.host.write_msr(msr, value);
            }
            self.bound = Some(index);
        }
    }

    fn unbind(&mut self) {
        if let Some(index) = self.bound.take() {
            self.vcpus[index].arch.unbind();
        }
    }
}
