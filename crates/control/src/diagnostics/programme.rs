//! All that the Service VM has asked the profiler for.

use bulkhead_abi::profiling::{Collector, Features, SamplingSetup, SwitchTracingSetup};

/// Its lists of MSR operations have been checked.
#[derive(Clone, Default)]
pub struct Programme {
    /// By collector.
    pub features: [Features; Collector::ALL.len()],
    pub switch_tracing: [SwitchTracingSetup; Collector::ALL.len()],
    pub sampling: SamplingSetup,
}

impl Programme {
    /// The features that use the performance counters.
    pub const COUNTING: Features = Features::CORE_SAMPLING.union(Features::CORE_COUNTING);
    pub const FEATURES: Features = Self::COUNTING.union(Features::SWITCH_TRACING);

    pub(super) fn is_empty(&self) -> bool {
        self.features.iter().all(Features::is_empty)
    }

    pub(super) fn has(&self, features: Features) -> bool {
        self.features[Collector::Sampling as usize].intersects(features)
    }

    pub(super) fn switch_tracers(&self) -> impl Iterator<Item = (Collector, &SwitchTracingSetup)> {
        let is_on = |id: &Collector| self.features[*id as usize].contains(Features::SWITCH_TRACING);
        let collectors = Collector::ALL.iter().copied().filter(is_on);
        collectors.map(|id| (id, &self.switch_tracing[id as usize]))
    }
}
