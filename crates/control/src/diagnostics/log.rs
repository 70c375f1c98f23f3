//! Sends the hypervisor's log to the console, to the Service VM's rings and to the trace hub.
//!
//! A message may be logged under any lock, so only the console gets it at once. The housekeeper
//! passes it on to the others, unless its record is about a private VM.

use alloc::{collections::VecDeque, format, string::String};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::Relaxed};

use bulkhead_abi::trace::{BufferKind, LOG_ELEMENT_SIZE};
use bulkhead_hal::Host;
use bulkhead_types::VmSet;
use bulkhead_vmm::console::Console;
use log::{Level, LevelFilter, Record};
use spin::Mutex;

use super::{ring::CpuRings, trace_hub::TraceHub};
use crate::table::VmTable;

/// More messages than this between two visits of the housekeeper are lost. The gap in their
/// sequence numbers shows it.
const QUEUE_LENGTH: usize = 64;
const MAX_ELEMENTS: usize = 4;
/// Severities count as in ACRN, where 3 is an error; `log` counts that as 1.
const SEVERITY_OFFSET: u8 = 2;

#[derive(Clone, Copy, Debug)]
pub enum Sink {
    Console,
    Rings,
    TraceHub,
}

pub struct LogSinks {
    vms: &'static VmTable,
    console: &'static Console,
    rings: &'static [CpuRings],
    host: &'static dyn Host,
    /// For each sink, the highest severity number that it gets.
    thresholds: [AtomicU8; 3],
    /// The Service VM has asked for the log.
    has_readers: AtomicBool,
    sequence: AtomicU32,
    /// Each message with its CPU and severity.
    queue: Mutex<VecDeque<(usize, u8, String)>>,
    pub hub: Mutex<TraceHub>,
}

impl LogSinks {
    pub const MOST_DETAIL: u8 = Level::Trace as u8 + SEVERITY_OFFSET;

    pub(super) fn new(
        vms: &'static VmTable,
        console: &'static Console,
        rings: &'static [CpuRings],
        host: &'static dyn Host,
    ) -> Self {
        let threshold =
            vms.scenario.hypervisor.log_level as u8 + Level::Error as u8 + SEVERITY_OFFSET;
        Self {
            vms,
            console,
            rings,
            host,
            thresholds: [threshold; 3].map(AtomicU8::new),
            has_readers: AtomicBool::new(false),
            sequence: AtomicU32::new(0),
            queue: Mutex::default(),
            hub: Mutex::default(),
        }
    }

    pub fn threshold(&self, sink: Sink) -> u8 {
        self.thresholds[sink as usize].load(Relaxed)
    }

    pub fn set_threshold(&self, sink: Sink, threshold: u8) {
        self.thresholds[sink as usize].store(threshold.min(Self::MOST_DETAIL), Relaxed);
        let highest = self.thresholds.iter().map(|threshold| threshold.load(Relaxed)).max();
        let level = highest.unwrap_or(0).saturating_sub(SEVERITY_OFFSET);
        log::set_max_level(LevelFilter::iter().nth(level.into()).unwrap_or(LevelFilter::Trace));
    }

    pub fn add_reader(&self) {
        self.has_readers.store(true, Relaxed);
    }

    pub(super) fn release(&self) {
        self.has_readers.store(false, Relaxed);
        self.queue.lock().clear();
        *self.hub.lock() = TraceHub::default();
    }

    pub fn write(&self, record: &Record) {
        let (severity, message) = (record.level() as u8 + SEVERITY_OFFSET, *record.args());
        if severity <= self.threshold(Sink::Console) {
            self.console.log(message);
        }
        let is_private = VmSet::of_record(record).iter().any(|vm| self.vms.is_private(vm));
        if is_private || !self.has_readers.load(Relaxed) {
            return;
        }
        let micros = self.host.now() / (self.host.ticks_per_second() / 1_000_000).max(1);
        let (cpu, sequence) = (self.host.current_cpu(), self.sequence.fetch_add(1, Relaxed));
        let line = format!("[{micros}us][cpu={cpu}][sev={severity}][seq={sequence}]:{message}\n");
        let mut queue = self.queue.lock();
        if queue.len() < QUEUE_LENGTH {
            queue.push_back((cpu, severity, line));
        }
    }

    /// The housekeeper's part: passes one message on, and says whether there was one.
    pub fn forward(&self) -> bool {
        let Some(service) = self.vms.service() else { return false };
        let Some((cpu, severity, line)) = self.queue.lock().pop_front() else { return false };
        if severity <= self.threshold(Sink::TraceHub) {
            self.hub.lock().send(&service.memory, cpu, line.as_bytes());
        }
        if severity <= self.threshold(Sink::Rings) {
            // At least one zero ends the text.
            let mut elements = line.into_bytes();
            elements.truncate(MAX_ELEMENTS * LOG_ELEMENT_SIZE - 1);
            elements.resize((elements.len() + 1).next_multiple_of(LOG_ELEMENT_SIZE), 0);
            self.rings[cpu].publish(BufferKind::Log, &elements);
        }
        true
    }
}
