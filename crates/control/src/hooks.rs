//! Joins one physical CPU's loop to hypercalls, tracing, the debugger and housekeeping.

use bulkhead_hal::{HostEvent, NEVER};
use bulkhead_vmm::percpu::Slice;
use bulkhead_vmm::sched::{Activity, CpuHooks};
use bulkhead_vmm::vcpu::{Caller, Debugger, ExitObserver, Reply, VcpuHooks};
use bulkhead_vmm::vm::Vm;
use spin::Mutex;

use crate::selftest::SelfTest;
use crate::{diagnostics::ExitTracer, housekeeper::Housekeeper, hypercall, system::Vmm};

pub struct Hooks {
    vmm: &'static Vmm,
    cpu: usize,
    tracer: &'static ExitTracer,
    /// On one CPU only.
    housekeeper: Option<Housekeeper>,
    /// The housekeeper runs it.
    self_test: Option<&'static Mutex<SelfTest>>,
}

impl Hooks {
    pub(crate) fn new(
        vmm: &'static Vmm,
        cpu: usize,
        housekeeper: Option<Housekeeper>,
        self_test: Option<&'static Mutex<SelfTest>>,
    ) -> Self {
        Self { vmm, cpu, tracer: &vmm.diagnostics.tracers[cpu], housekeeper, self_test }
    }
}

impl VcpuHooks for Hooks {
    #[inline(always)]
    fn hypercall(&self, caller: Caller, ring: u8, id: u64, parameters: [u64; 2]) -> Reply {
        hypercall::dispatch(self.vmm, caller, ring, id, parameters)
    }

    #[inline(always)]
    fn exit_observer(&self) -> Option<&dyn ExitObserver> {
        if self.tracer.is_active() { Some(self.tracer) } else { None }
    }
}

impl CpuHooks for Hooks {
    fn host_event(&self, event: HostEvent) {
        match event {
            HostEvent::Device(vector) => self.vmm.pci.passthrough.interrupt(vector),
            HostEvent::MachineCheck { bank, status, address, lost } => {
                self.vmm.failures.machine_check(self.cpu, bank, status, address);
                lost.into_iter().for_each(|lost| self.vmm.failures.note_lost_memory(lost));
            }
        }
    }

    #[inline]
    fn housekeeping_time(&self) -> u64 {
        self.housekeeper.as_ref().map_or(NEVER, Housekeeper::next_time)
    }

    fn housekeep(&mut self, now: u64, slice: &Slice) {
        if let Some(housekeeper) = &mut self.housekeeper {
            housekeeper.work(now, slice);
            if let Some(self_test) = self.self_test {
                self_test.lock().poll(self.vmm);
            }
        }
    }

    #[inline(always)]
    fn begins(&self, activity: Activity) {
        self.tracer.stretches.iter().for_each(|gauge| gauge.begins(activity));
    }

    #[inline(always)]
    fn looks_at_interrupts(&self) {
        self.tracer.stretches.iter().for_each(|gauge| gauge.lap());
    }

    #[inline(always)]
    fn wakes(&self) {
        self.tracer.stretches.iter().for_each(|gauge| gauge.restart());
    }

    fn debugger_of(&self, vm: &Vm) -> Option<&'static dyn Debugger> {
        let gdb = self.vmm.gdb.as_ref()?;
        if gdb.may_debug(vm) { Some(gdb) } else { None }
    }
}
