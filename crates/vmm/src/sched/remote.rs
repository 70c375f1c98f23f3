//! Work for another CPU, such as taking on a vCPU or reading an MSR.

use alloc::{boxed::Box, sync::Arc, vec::Vec};
use core::sync::atomic::Ordering::SeqCst;

use bulkhead_hal::Host;
use bulkhead_types::sync::AtomicBool;
use bulkhead_types::task::wait_until;
use spin::{Mutex, Once};

use crate::percpu::Kick;
use crate::vcpu::RegisterDump;
use crate::vcpu_shared::VcpuShared;
use crate::vm::Vm;

/// What queued work can do with the CPU that it runs on.
pub(super) trait LocalCpu {
    fn add_vcpu(&mut self, vm: Arc<Vm>, index: usize);
    fn add_timer_vm(&mut self, vm: Arc<Vm>);
    fn look_at_interrupts(&mut self);
    fn dump_registers(&mut self, vcpu: &Arc<VcpuShared>) -> Option<RegisterDump>;
}

type CpuWork = Box<dyn FnOnce(&mut dyn LocalCpu) + Send>;

#[derive(Default)]
pub(super) struct WorkQueue {
    work: Mutex<Vec<CpuWork>>,
    has_work: AtomicBool,
}

impl WorkQueue {
    #[inline]
    pub fn has_work(&self) -> bool {
        self.has_work.load(SeqCst)
    }

    #[cold]
    pub fn run(&self, cpu: &mut dyn LocalCpu) {
        self.has_work.store(false, SeqCst);
        let queued = core::mem::take(&mut *self.work.lock());
        for work in queued {
            work(cpu);
            cpu.look_at_interrupts();
        }
    }
}

/// The physical CPUs, as far as they can reach one another.
pub struct Cpus {
    pub(super) host: &'static dyn Host,
    pub(super) queues: Vec<WorkQueue>,
    kicks: Vec<Kick>,
}

impl Cpus {
    pub fn new(host: &'static dyn Host) -> Self {
        let all = 0..host.apic_ids().len();
        let queues = all.clone().map(|_| WorkQueue::default()).collect();
        Self { host, queues, kicks: all.map(|cpu| Kick::new(host, cpu)).collect() }
    }

    pub fn count(&self) -> usize {
        self.kicks.len()
    }

    pub fn kicks(&self) -> &[Kick] {
        &self.kicks
    }

    fn queue(&self, cpu: usize, work: impl FnOnce(&mut dyn LocalCpu) + Send + 'static) {
        let queue = &self.queues[cpu];
        queue.work.lock().push(Box::new(work));
        queue.has_work.store(true, SeqCst);
        self.kicks[cpu].send();
    }

    /// Gives a new VM's vCPUs and devices to their CPUs, which keep them until it is
    /// destroyed.
    pub fn place(&self, vm: &Arc<Vm>) {
        for vcpu in vm.vcpus.iter() {
            let (vm, index) = (vm.clone(), vcpu.index);
            self.queue(vcpu.cpu, move |cpu| cpu.add_vcpu(vm, index));
        }
        let timer_vm = vm.clone();
        self.queue(vm.devices.timer_cpu, |cpu| cpu.add_timer_vm(timer_vm));
    }

    /// Has an online CPU do `job`: at once if that is this CPU, else at its next VM exit.
    pub fn call<T: Send + Sync + 'static>(
        &self,
        cpu: usize,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> RemoteCall<T> {
        if cpu == self.host.current_cpu() {
            return RemoteCall { result: Arc::new(Once::initialized(job())) };
        }
        self.call_later(cpu, |_| job())
    }

    /// Asks a vCPU for its registers, which makes it exit once. It has none if it is gone.
    pub fn dump_registers(&self, vcpu: Arc<VcpuShared>) -> RemoteCall<Option<RegisterDump>> {
        self.call_later(vcpu.cpu, move |cpu| cpu.dump_registers(&vcpu))
    }

    fn call_later<T: Send + Sync + 'static>(
        &self,
        cpu: usize,
        job: impl FnOnce(&mut dyn LocalCpu) -> T + Send + 'static,
    ) -> RemoteCall<T> {
        let result = Arc::new(Once::new());
        let call = RemoteCall { result: result.clone() };
        self.queue(cpu, move |cpu| {
            result.call_once(|| job(cpu));
        });
        call
    }
}

/// The result of a job, once its CPU has done it.
pub struct RemoteCall<T> {
    result: Arc<Once<T>>,
}

impl<T> RemoteCall<T> {
    pub fn result(&self) -> Option<&T> {
        self.result.get()
    }

    pub async fn wait(&self) -> &T {
        wait_until(|| self.result().is_some()).await;
        self.result.wait()
    }
}
