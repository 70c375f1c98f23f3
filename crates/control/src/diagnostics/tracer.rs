//! Watches one CPU's VM exits, for the trace and for the profiler.

use alloc::vec::Vec;

use bulkhead_abi::profiling::{Sample, SwitchRecord};
use bulkhead_abi::trace::{BufferKind, TraceEvent};
use bulkhead_hal::Host;
use bulkhead_types::cpu_state::{CpuState, Register, SegmentRegister};
use bulkhead_vmm::vcpu::{ExitObserver, ExitRecord};
use bulkhead_vmm::{sched::Activity, vcpu_shared::reason_of, vm::Vm};
use zerocopy::IntoBytes;

use super::{history::History, probe::Probe, ring::CpuRings, stretch::StretchGauge};
use crate::table::VmTable;

pub struct ExitTracer {
    /// Only if the scenario turns tracing on and a VM runs here.
    history: Option<History>,
    /// Only if the scenario turns tracing on.
    pub stretches: Option<StretchGauge>,
    vms: &'static VmTable,
    rings: &'static CpuRings,
    probe: &'static Probe,
    host: &'static dyn Host,
}

impl ExitTracer {
    pub fn new(
        cpu: usize,
        vms: &'static VmTable,
        rings: &'static CpuRings,
        probe: &'static Probe,
        host: &'static dyn Host,
    ) -> Self {
        let is_traced =
            vms.scenario.hypervisor.tracing && vms.scenario.vms_on(cpu).next().is_some();
        let stretches = vms.scenario.hypervisor.tracing.then(|| StretchGauge::new(host));
        Self { history: is_traced.then(History::default), stretches, vms, rings, probe, host }
    }

    #[inline(always)]
    pub fn is_active(&self) -> bool {
        self.history.is_some() || self.probe.is_active()
    }

    /// The latest exits, newest first.
    pub async fn events(&self) -> Vec<TraceEvent> {
        match &self.history {
            Some(history) => history.events().await,
            None => Vec::new(),
        }
    }

    fn is_public(&self, vm: &Vm) -> bool {
        !self.vms.is_private(vm.config.id)
    }
}

impl ExitObserver for ExitTracer {
    fn before_entry(&self, vm: &Vm) {
        if self.probe.is_active() && self.is_public(vm) {
            self.probe.before_entry();
        }
    }

    fn after_exit(&self, record: &ExitRecord, registers: &dyn CpuState) {
        if let Some(stretches) = &self.stretches {
            stretches.pause(record.entry_tsc, record.exit_tsc);
            stretches.begins(Activity::Exit(record.vm.config.id, reason_of(record.exit)));
        }
        if !(self.probe.is_active() && self.is_public(record.vm)) {
            return;
        }
        let &ExitRecord { entry_tsc, exit_tsc, .. } = record;
        let vm_id = self.vms.relative_id(record.vm.config.id).unwrap_or_default();
        let exit_reason = reason_of(record.exit) as u64;
        let switch = SwitchRecord { entry_tsc, exit_tsc, exit_reason, vm_id, padding: [0; 3] };
        self.probe.after_exit(switch, || Sample {
            vm_id,
            rip: registers.get(Register::Rip),
            cpu: record.vcpu.cpu as u32,
            rflags: registers.get(Register::Rflags) as u32,
            cs: registers.segment(SegmentRegister::Cs).selector.into(),
            ..Sample::default()
        });
    }

    fn after_handling(&self, record: &ExitRecord) {
        let Some(history) = &self.history else { return };
        let cost = self.host.now().saturating_sub(record.exit_tsc);
        let id = [reason_of(record.exit), record.vcpu.index, record.vm.config.id, 0, 0, 0];
        let event = TraceEvent {
            tsc: record.exit_tsc,
            id: id.map(|number| number as u8),
            value_count: 2,
            cpu: record.vcpu.cpu as u8,
            values: [cost, record.detail],
        };
        history.record(event);
        if self.is_public(record.vm) {
            self.rings.publish(BufferKind::Trace, event.as_bytes());
        }
    }
}
