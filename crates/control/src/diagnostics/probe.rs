//! One CPU's part in profiling. The hypervisor runs with interrupts off, so every sample is a guest's.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use bulkhead_abi::{profiling::*, trace::BufferKind};
use bulkhead_hal::{COUNTER_VECTOR, CounterMsr, Host, Maintenance};
use spin::Mutex;
use zerocopy::IntoBytes;

use super::{counters::perform, programme::Programme, ring::CpuRings};

pub struct Probe {
    cpu: usize,
    rings: &'static CpuRings,
    host: &'static dyn Host,
    maintenance: &'static dyn Maintenance,
    programme: Mutex<Option<Arc<Programme>>>,
    /// Whether there is a programme, for the run loop to read without the lock.
    is_active: AtomicBool,
    overflows_seen: AtomicU32,
    logged: AtomicU32,
    dropped: AtomicU32,
}

impl Probe {
    pub fn new(
        cpu: usize,
        rings: &'static CpuRings,
        host: &'static dyn Host,
        maintenance: &'static dyn Maintenance,
    ) -> Self {
        Self {
            cpu,
            rings,
            host,
            maintenance,
            programme: Mutex::new(None),
            is_active: AtomicBool::new(false),
            overflows_seen: AtomicU32::new(0),
            logged: AtomicU32::new(0),
            dropped: AtomicU32::new(0),
        }
    }

    #[inline(always)]
    pub fn is_active(&self) -> bool {
        self.is_active.load(Relaxed)
    }

    pub fn status(&self) -> Status {
        let [logged, dropped] = [&self.logged, &self.dropped].map(|count| count.load(Relaxed));
        Status { samples_logged: logged, samples_dropped: dropped }
    }

    /// Runs on the probe's own CPU. If that has gone to a private VM, its APIC may be the guest's.
    pub fn replace(&self, programme: Option<Arc<Programme>>, cpu_is_public: bool) {
        let run = |mut list: MsrList| perform(self.host, &mut list);
        let previous = core::mem::replace(&mut *self.programme.lock(), programme.clone());
        if let Some(previous) = previous.filter(|previous| previous.has(Programme::COUNTING)) {
            run(previous.sampling.stop);
            if cpu_is_public {
                self.maintenance.arm_counter_interrupt(false);
            }
        }
        self.is_active.store(programme.is_some(), Relaxed);
        let Some(programme) = programme else { return };
        self.has_overflowed();
        programme.switch_tracers().for_each(|(_, setup)| run(setup.initial));
        if programme.has(Programme::COUNTING) {
            self.maintenance.arm_counter_interrupt(programme.has(Features::CORE_SAMPLING));
            run(programme.sampling.initial);
            run(programme.sampling.start);
        }
    }

    pub fn before_entry(&self) {
        let Some(programme) = &*self.programme.lock() else { return };
        for (collector, setup) in programme.switch_tracers() {
            self.measure(collector, setup.entry);
        }
    }

    /// `sample` says where the guest was, and is asked only if a counter has overflowed.
    pub fn after_exit(&self, switch: SwitchRecord, sample: impl FnOnce() -> Sample) {
        let Some(programme) = &*self.programme.lock() else {
            return;
        };
        for (collector, setup) in programme.switch_tracers() {
            self.publish(collector, Features::SWITCH_TRACING, switch.as_bytes());
            self.measure(collector, setup.exit);
        }
        if programme.has(Features::CORE_SAMPLING) && self.has_overflowed() {
            self.measure(Collector::Sampling, programme.sampling.entry);
            let overflow_status =
                self.host.read_msr(CounterMsr::GLOBAL_STATUS.number()).unwrap_or(0);
            let sample = Sample { overflow_status, ..sample() };
            self.publish(Collector::Sampling, Features::CORE_SAMPLING, sample.as_bytes());
            self.host.write_counter(CounterMsr::GLOBAL_STATUS_RESET, overflow_status);
            self.measure(Collector::Sampling, programme.sampling.exit);
            self.maintenance.arm_counter_interrupt(true);
        }
    }

    /// Whether a counter has interrupted since this was last asked.
    fn has_overflowed(&self) -> bool {
        let count = self.maintenance.interrupt_count(self.cpu, COUNTER_VECTOR);
        self.overflows_seen.swap(count, Relaxed) != count
    }

    /// Performs a list, and publishes the operations that read something.
    fn measure(&self, collector: Collector, mut list: MsrList) {
        perform(self.host, &mut list);
        let reads = [MsrAction::Read as u8, MsrAction::ReadAndClear as u8];
        for operation in list.iter().filter(|operation| reads.contains(&operation.action)) {
            self.publish(collector, Features::CORE_COUNTING, operation.as_bytes());
        }
    }

    fn publish(&self, collector: Collector, kind: Features, payload: &[u8]) {
        const ELEMENT: usize = size_of::<RecordHeader>();
        let header = RecordHeader {
            collector: collector as u32,
            cpu: self.cpu as u16,
            data_type: kind.bits() as u16,
            tsc: self.host.now(),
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
        let is_logged = self.rings.publish(ring, record);
        let counter = if is_logged { &self.logged } else { &self.dropped };
        counter.fetch_add(1, Relaxed);
    }
}
