//! Runs the Service VM's profiling programme on the CPUs that it may see.

use alloc::{sync::Arc, vec::Vec};

use bulkhead_abi::profiling::{BatchState, MsrBatch, Status};
use bulkhead_hal::Host;
use bulkhead_vmm::sched::{Cpus, RemoteCall};
use spin::Mutex;

use super::{counters::perform, probe::Probe, programme::Programme};
use crate::table::VmTable;

pub struct Profiler {
    /// A change takes effect when it is next deployed.
    pub programme: Mutex<Programme>,
    vms: &'static VmTable,
    cpus: &'static Cpus,
    probes: &'static [Probe],
    host: &'static dyn Host,
}

impl Profiler {
    pub(super) fn new(
        vms: &'static VmTable,
        cpus: &'static Cpus,
        probes: &'static [Probe],
        host: &'static dyn Host,
    ) -> Self {
        Self { programme: Mutex::default(), vms, cpus, probes, host }
    }

    pub fn cpu_count(&self) -> usize {
        self.probes.len()
    }

    /// Whether a CPU may be profiled: its counters can tell nothing of a private VM.
    fn is_public(&self, cpu: usize) -> bool {
        self.host.is_online(cpu) && !self.vms.has_private_vm_on(cpu)
    }

    /// Has every CPU stop the previous programme, and the public ones start the present one.
    pub fn deploy(&self) -> Vec<RemoteCall<()>> {
        let (programme, vms) = (Arc::new(self.programme.lock().clone()), self.vms);
        let mut calls = Vec::new();
        for (cpu, probe) in self.probes.iter().enumerate() {
            let programme =
                (!programme.is_empty() && self.is_public(cpu)).then(|| programme.clone());
            if programme.is_some() || probe.is_active() {
                calls.push(
                    self.cpus
                        .call(cpu, move || probe.replace(programme, !vms.has_private_vm_on(cpu))),
                );
            }
        }
        calls
    }

    /// Performs a checked batch on a CPU and waits for it. One that may not be profiled does nothing.
    pub async fn run_batch(&self, cpu: usize, batch: &mut MsrBatch) {
        if !self.is_public(cpu) {
            return;
        }
        let (host, mut copy) = (self.host, *batch);
        let job = move || {
            perform(host, &mut copy.operations[..copy.count as usize]);
            MsrBatch { state: BatchState::Handled as u32, ..copy }
        };
        *batch = *self.cpus.call(cpu, job).wait().await;
    }

    pub fn statuses(&self) -> Vec<Status> {
        self.probes.iter().map(Probe::status).collect()
    }

    pub(super) fn release(&self) {
        *self.programme.lock() = Programme::default();
        self.deploy();
    }
}
