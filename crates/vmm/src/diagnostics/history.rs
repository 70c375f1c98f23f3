//! The latest exits of one CPU. That CPU never waits for a reader.

use alloc::{boxed::Box, vec::Vec};
use core::sync::atomic::{
    AtomicU64, AtomicUsize,
    Ordering::{Acquire, Release},
};

use bulkhead_abi::trace::TraceEvent;

/// 48 KiB for each CPU.
const CAPACITY: usize = 1536;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// When the guest stopped running, and for how many ticks the exit was handled.
    pub time: u64,
    pub cost: u64,
    /// The VM's position in the scenario.
    pub vm: u8,
    pub vcpu: u8,
    /// An index into [`REASONS`](crate::vcpu::REASONS).
    pub reason: u8,
    /// The port, MSR, address, CPUID leaf or hypercall; else where the guest was.
    pub detail: u64,
}

impl Event {
    /// As it goes into the Service VM's ring.
    pub fn to_element(self, cpu: usize) -> TraceEvent {
        TraceEvent {
            tsc: self.time,
            id: [self.reason, self.vcpu, self.vm, 0, 0, 0],
            value_count: 2,
            cpu: cpu as u8,
            values: [self.cost, self.detail],
        }
    }
}

pub struct History {
    slots: Box<[[AtomicU64; 4]]>,
    /// How many events there have ever been.
    count: AtomicUsize,
}

impl Default for History {
    fn default() -> Self {
        Self {
            slots: (0..CAPACITY).map(|_| Default::default()).collect(),
            count: AtomicUsize::new(0),
        }
    }
}

impl History {
    /// Only the CPU itself records.
    pub fn record(&self, event: Event) {
        let count = self.count.load(Acquire);
        let who = u32::from_le_bytes([event.reason, event.vcpu, event.vm, 0]);
        let words = [event.time, event.cost, event.detail, who.into()];
        let slot = self.slots[count % CAPACITY].iter();
        slot.zip(words).for_each(|(slot, word)| slot.store(word, Release));
        self.count.store(count + 1, Release);
    }

    /// Oldest first, without any that were overwritten while they were read.
    pub fn events(&self) -> Vec<Event> {
        let end = self.count.load(Acquire);
        let start = end.saturating_sub(CAPACITY);
        let read = |number: usize| {
            let [time, cost, detail, who] =
                self.slots[number % CAPACITY].each_ref().map(|word| word.load(Acquire));
            let [reason, vcpu, vm, ..] = who.to_le_bytes();
            let is_intact = self.count.load(Acquire) < number + CAPACITY;
            is_intact.then_some(Event { time, cost, vm, vcpu, reason, detail })
        };
        (start..end).filter_map(read).collect()
    }
}
