//! Runs the Service VM's profiling programme on the CPUs that it may see.
//!
//! The programme is lists of MSR operations, which may name nothing but the core's own
//! performance counters. The hypervisor runs with interrupts off, so every sample is a guest's.

use alloc::{sync::Arc, vec::Vec};
use core::{
    ops::RangeInclusive,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use bulkhead_abi::{Errno, profiling::*, trace::BufferKind};
use spin::Mutex;
use zerocopy::IntoBytes;

use super::public_cpus;
use crate::{
    Vmm,
    cpu::Errand,
    ensure,
    host::{COUNTER_VECTOR, Host},
};

/// These count the other hyper-thread too, which may be a private VM's.
const ANY_THREAD: u64 = 1 << 21;
const FIXED_ANY_THREAD: u64 = 0x4444_4444;
const GLOBAL_STATUS: u32 = 0x38e;
const GLOBAL_STATUS_RESET: u32 = 0x390;

/// The MSRs that a programme may use, and the bits that it may not set in them.
const ALLOWED: &[(RangeInclusive<u32>, u64)] = &[
    // Intel: counters, their selectors, fixed counters, their control, the global registers.
    (0xc1..=0xc8, 0),
    (0x4c1..=0x4c8, 0),
    (0x186..=0x18d, ANY_THREAD),
    (0x309..=0x30c, 0),
    (0x38d..=0x38d, FIXED_ANY_THREAD),
    (GLOBAL_STATUS..=GLOBAL_STATUS_RESET, 0),
    // AMD: the old selectors and counters, the new ones, the global registers.
    (0xc001_0000..=0xc001_0007, 0),
    (0xc001_0200..=0xc001_020b, 0),
    (0xc000_0300..=0xc000_0302, 0),
];

const COUNTING: Features = Features::CORE_SAMPLING.union(Features::CORE_COUNTING);

pub fn check_operations(operations: &[MsrOperation]) -> Result<(), Errno> {
    operations.iter().try_for_each(|operation| {
        let forbidden = ALLOWED.iter().find(|(msrs, _)| msrs.contains(&operation.msr));
        let is_allowed = match (MsrAction::try_from(operation.action)?, forbidden) {
            (MsrAction::None, _) => true,
            (MsrAction::Write, Some((_, bits))) => operation.value & bits == 0,
            (_, listed) => listed.is_some(),
        };
        ensure(is_allowed, Errno::NotPermitted)
    })
}

/// Performs checked operations on this CPU, and leaves what was read in them. An MSR that the CPU
/// lacks reads as zero.
pub fn perform(host: &dyn Host, operations: &mut [MsrOperation]) {
    for MsrOperation { msr, value, action, .. } in operations {
        match MsrAction::try_from(*action) {
            Ok(MsrAction::Write) => _ = host.write_msr(*msr, *value),
            Ok(MsrAction::Read) => *value = host.read_msr(*msr).unwrap_or(0),
            Ok(MsrAction::ReadAndClear) => {
                *value = host.read_msr(*msr).unwrap_or(0);
                host.write_msr(*msr, 0);
            }
            _ => {}
        }
    }
}

/// All that the Service VM has asked for. Its lists have been checked.
#[derive(Clone, Default)]
pub struct Profiler {
    /// By collector.
    pub features: [Features; Collector::ALL.len()],
    pub switch_tracing: [SwitchTracingSetup; Collector::ALL.len()],
    pub sampling: SamplingSetup,
}

impl Profiler {
    pub const FEATURES: Features = COUNTING.union(Features::SWITCH_TRACING);

    /// Has every CPU stop the previous programme, and the public ones start this one.
    pub fn deploy(&self, vmm: &'static Vmm) -> Vec<Errand<()>> {
        let is_idle = self.features.iter().all(Features::is_empty);
        let (programme, public) = (Arc::new(self.clone()), Vec::from_iter(public_cpus(vmm)));
        let send = |cpu: usize| {
            let programme = (!is_idle && public.contains(&cpu)).then(|| programme.clone());
            let probe = &vmm.diagnostics.cpus[cpu].probe;
            let is_affected = programme.is_some() || probe.programme.lock().is_some();
            is_affected.then(|| Errand::send(vmm, cpu, move || probe.replace(vmm, cpu, programme)))
        };
        (0..vmm.cpus.len()).filter_map(send).collect()
    }

    fn has(&self, features: Features) -> bool {
        self.features[Collector::Sampling as usize].intersects(features)
    }

    fn switch_tracers(&self) -> impl Iterator<Item = (Collector, &SwitchTracingSetup)> {
        let is_on = |id: &Collector| self.features[*id as usize].contains(Features::SWITCH_TRACING);
        Collector::ALL
            .iter()
            .copied()
            .filter(is_on)
            .map(|id| (id, &self.switch_tracing[id as usize]))
    }
}

/// One CPU's part in profiling.
#[derive(Default)]
pub struct Probe {
    programme: Mutex<Option<Arc<Profiler>>>,
    overflows_seen: AtomicU32,
    logged: AtomicU32,
    dropped: AtomicU32,
}

impl Probe {
    pub fn status(&self) -> Status {
        let [logged, dropped] = [&self.logged, &self.dropped].map(|count| count.load(Relaxed));
        Status { samples_logged: logged, samples_dropped: dropped }
    }

    fn replace(&self, vmm: &Vmm, cpu: usize, programme: Option<Arc<Profiler>>) {
        let run = |mut list: MsrList| perform(vmm.host, &mut list);
        let previous = core::mem::replace(&mut *self.programme.lock(), programme.clone());
        if let Some(previous) = previous.filter(|previous| previous.has(COUNTING)) {
            run(previous.sampling.stop);
            // The CPU may have gone to a real-time VM since, and the APIC with it.
            if public_cpus(vmm).any(|public| public == cpu) {
                vmm.diagnostics.machine.arm_counter_interrupt(false);
            }
        }
        vmm.diagnostics.cpus[cpu].watch_for_profiler(programme.is_some());
        let Some(programme) = programme else { return };
        self.has_overflowed(vmm, cpu);
        programme.switch_tracers().for_each(|(_, setup)| run(setup.initial));
        if programme.has(COUNTING) {
            vmm.diagnostics.machine.arm_counter_interrupt(programme.has(Features::CORE_SAMPLING));
            run(programme.sampling.initial);
            run(programme.sampling.start);
        }
    }

    pub fn before_entry(&self, vmm: &Vmm, cpu: usize) {
        let Some(programme) = &*self.programme.lock() else { return };
        for (collector, setup) in programme.switch_tracers() {
            self.measure(vmm, cpu, collector, setup.entry);
        }
    }

    /// `sample` says where the guest was, and is asked only if a counter has overflowed.
    pub fn after_exit(
        &self,
        vmm: &Vmm,
        cpu: usize,
        switch: SwitchRecord,
        sample: impl FnOnce() -> Sample,
    ) {
        let Some(programme) = &*self.programme.lock() else {
            return;
        };
        for (collector, setup) in programme.switch_tracers() {
            self.publish(vmm, cpu, collector, Features::SWITCH_TRACING, switch.as_bytes());
            self.measure(vmm, cpu, collector, setup.exit);
        }
        if programme.has(Features::CORE_SAMPLING) && self.has_overflowed(vmm, cpu) {
            self.measure(vmm, cpu, Collector::Sampling, programme.sampling.entry);
            let overflow_status = vmm.host.read_msr(GLOBAL_STATUS).unwrap_or(0);
            let sample = Sample { overflow_status, ..sample() };
            self.publish(vmm, cpu, Collector::Sampling, Features::CORE_SAMPLING, sample.as_bytes());
            vmm.host.write_msr(GLOBAL_STATUS_RESET, overflow_status);
            self.measure(vmm, cpu, Collector::Sampling, programme.sampling.exit);
            vmm.diagnostics.machine.arm_counter_interrupt(true);
        }
    }

    /// Whether a counter has interrupted since this was last asked.
    fn has_overflowed(&self, vmm: &Vmm, cpu: usize) -> bool {
        let count = vmm.diagnostics.machine.interrupt_count(cpu, COUNTER_VECTOR);
        self.overflows_seen.swap(count, Relaxed) != count
    }

    /// Performs a list, and publishes the operations that read something.
    fn measure(&self, vmm: &Vmm, cpu: usize, collector: Collector, mut list: MsrList) {
        perform(vmm.host, &mut list);
        let reads = [MsrAction::Read as u8, MsrAction::ReadAndClear as u8];
        for operation in list.iter().filter(|operation| reads.contains(&operation.action)) {
            self.publish(vmm, cpu, collector, Features::CORE_COUNTING, operation.as_bytes());
        }
    }

    fn publish(&self, vmm: &Vmm, cpu: usize, collector: Collector, kind: Features, payload: &[u8]) {
        const ELEMENT: usize = size_of::<RecordHeader>();
        let header = RecordHeader {
            collector: collector as u32,
            cpu: cpu as u16,
            data_type: kind.bits() as u16,
            tsc: vmm.host.now(),
            payload_size: payload.len() as u64,
            reserved: 0,
        };
        let mut record = [0; ELEMENT + size_of::<Sample>()];
        record[..ELEMENT].copy_from_slice(header.as_bytes());
        record[ELEMENT..][..payload.len()].copy_from_slice(payload);
        let record = &record[..ELEMENT + payload.len().next_multiple_of(ELEMENT)];
        let ring = match collector {
            Collector::Sampling => BufferKind::Profiling,
            Collector::Power => BufferKind::PowerProfiling,
        };
        let is_logged = vmm.diagnostics.cpus[cpu].publish(ring, record);
        let counter = if is_logged { &self.logged } else { &self.dropped };
        counter.fetch_add(1, Relaxed);
    }
}
