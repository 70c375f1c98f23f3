//! Ways to see inside a running system: traces, logs and profiles.
//!
//! The operator, at the shell, may see everything. The Service VM sees nothing of a VM that is
//! [private](is_private), and such a VM's CPUs do no work for it.

mod history;
mod log;
mod profiler;
mod ring;
mod trace_hub;

use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bulkhead_abi::trace::BufferKind;
use bulkhead_scenario::{Flag, Scenario, Severity, VmKind};
pub use history::History;
pub use log::{Log, Sink};
pub use profiler::{Probe, Profiler, check_operations, perform};
pub use ring::Ring;
use spin::Mutex;
pub use trace_hub::TraceHub;

use crate::{Vmm, host::Maintenance, passthrough::Hardware};

/// One physical CPU's share.
#[derive(Default)]
pub struct CpuDiagnostics {
    /// Exits take the slower way, on which they are traced and profiled.
    watched: AtomicBool,
    /// Only if the scenario turns tracing on and a VM runs here.
    pub history: Option<History>,
    rings: [Mutex<Option<Ring>>; BufferKind::ALL.len()],
    pub probe: Probe,
}

impl CpuDiagnostics {
    #[inline(always)]
    pub fn is_watched(&self) -> bool {
        self.watched.load(Relaxed)
    }

    fn watch_for_profiler(&self, wanted: bool) {
        self.watched.store(wanted || self.history.is_some(), Relaxed);
    }

    /// Attaches a ring in place of the present one, or detaches that.
    pub fn set_ring(&self, kind: BufferKind, ring: Option<Ring>) {
        *self.rings[kind as usize].lock() = ring;
    }

    /// Puts whole elements into a ring, and says whether they went in.
    pub fn publish(&self, kind: BufferKind, elements: &[u8]) -> bool {
        let ring = &mut *self.rings[kind as usize].lock();
        ring.as_mut().and_then(|ring| ring.push(elements)).is_some()
    }
}

pub struct Diagnostics {
    pub machine: &'static dyn Maintenance,
    pub cpus: Vec<CpuDiagnostics>,
    pub log: Log,
    pub profiler: Mutex<Profiler>,
}

impl Diagnostics {
    pub fn new(
        scenario: &Scenario,
        cpus: usize,
        machine: &'static dyn Maintenance,
        hardware: &'static dyn Hardware,
    ) -> Self {
        let cpu = |index| {
            let traced = scenario.hypervisor.tracing && scenario.vms_on(index).next().is_some();
            let history = traced.then(History::default);
            CpuDiagnostics { watched: traced.into(), history, ..Default::default() }
        };
        Self {
            machine,
            cpus: (0..cpus).map(cpu).collect(),
            log: Log::new(scenario.hypervisor.log_level, TraceHub::new(hardware)),
            profiler: Mutex::default(),
        }
    }

    /// Forgets all that the Service VM set up, now that it has stopped and its memory will be reused.
    pub fn release(&self, vmm: &'static Vmm) {
        self.cpus.iter().flat_map(|cpu| &cpu.rings).for_each(|ring| *ring.lock() = None);
        self.log.release();
        let profiler = &mut *self.profiler.lock();
        *profiler = Profiler::default();
        profiler.deploy(vmm);
    }
}

/// Whether the Service VM must learn nothing of this VM, by what the scenario says of it.
pub fn is_private(vm: &bulkhead_scenario::Vm) -> bool {
    vm.kind == VmKind::PreLaunched || vm.has(Flag::SecureWorld) || vm.severity() > Severity::Service
}

/// The CPUs that may be profiled: those whose counters can tell nothing of a private VM.
pub fn public_cpus(vmm: &Vmm) -> impl Iterator<Item = usize> {
    let runs_private = move |cpu| {
        vmm.vms().any(|vm| vm.is_private() && vm.vcpus.iter().any(|vcpu| vcpu.cpu == cpu))
    };
    let is_public =
        move |&cpu: &usize| !vmm.scenario.vms_on(cpu).any(is_private) && !runs_private(cpu);
    (0..vmm.cpus.len()).filter(|&cpu| vmm.host.is_online(cpu)).filter(is_public)
}
