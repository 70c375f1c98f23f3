//! Ways to see inside a running system: traces, logs and profiles.
//!
//! The operator, at the shell, may see everything. The Service VM sees nothing of a private VM,
//! and such a VM's CPUs do no work for it.

mod counters;
mod history;
mod log;
mod probe;
mod profiler;
mod programme;
mod ring;
mod stretch;
mod trace_hub;
mod tracer;

use alloc::vec::Vec;

use bulkhead_hal::{Host, Maintenance};
use bulkhead_vmm::{console::Console, sched::Cpus};
pub use counters::check_operations;
pub use log::{LogSinks, Sink};
use probe::Probe;
pub use profiler::Profiler;
pub use programme::Programme;
pub use ring::{CpuRings, Ring};
pub use tracer::ExitTracer;

use crate::table::VmTable;

/// The lists have an entry for each physical CPU.
pub struct Diagnostics {
    pub rings: &'static [CpuRings],
    pub tracers: Vec<ExitTracer>,
    pub log: LogSinks,
    pub profiler: Profiler,
}

impl Diagnostics {
    pub fn new(
        vms: &'static VmTable,
        cpus: &'static Cpus,
        console: &'static Console,
        host: &'static dyn Host,
        maintenance: &'static dyn Maintenance,
    ) -> Self {
        let all = || 0..cpus.count();
        let rings = &*Vec::from_iter(all().map(|_| CpuRings::default())).leak();
        let probes =
            &*Vec::from_iter(all().map(|cpu| Probe::new(cpu, &rings[cpu], host, maintenance)))
                .leak();
        Self {
            rings,
            tracers: all()
                .map(|cpu| ExitTracer::new(cpu, vms, &rings[cpu], &probes[cpu], host))
                .collect(),
            log: LogSinks::new(vms, console, rings, host),
            profiler: Profiler::new(vms, cpus, probes, host),
        }
    }

    /// Forgets all that the Service VM set up, now that it has stopped and its memory will be reused.
    pub fn release(&self) {
        self.rings.iter().for_each(CpuRings::detach_all);
        self.log.release();
        self.profiler.release();
    }
}
