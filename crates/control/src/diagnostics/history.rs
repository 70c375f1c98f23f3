//! The latest exits of one CPU. That CPU never waits for a reader.

use alloc::{boxed::Box, vec::Vec};
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};

use bulkhead_abi::trace::TraceEvent;
use bulkhead_types::task::yield_now;
use zerocopy::transmute;

/// 48 KiB for each CPU.
const CAPACITY: usize = 1536;

pub struct History {
    slots: Box<[[AtomicU64; 4]]>,
    /// How many events there have ever been.
    count: AtomicUsize,
}

impl Default for History {
    fn default() -> Self {
        let slots = (0..CAPACITY).map(|_| Default::default()).collect();
        Self { slots, count: AtomicUsize::new(0) }
    }
}

impl History {
    /// Only the CPU itself records.
    pub fn record(&self, event: TraceEvent) {
        let count = self.count.load(Acquire);
        let words: [u64; 4] = transmute!(event);
        let slot = self.slots[count % CAPACITY].iter();
        slot.zip(words).for_each(|(slot, word)| slot.store(word, Release));
        self.count.store(count + 1, Release);
    }

    /// Newest first, up to one that was overwritten before it could be read.
    pub async fn events(&self) -> Vec<TraceEvent> {
        const EVENTS_IN_PIECE: usize = 64;
        let end = self.count.load(Acquire);
        let mut events = Vec::with_capacity(end.min(CAPACITY));
        for number in (end.saturating_sub(CAPACITY)..end).rev() {
            let words = self.slots[number % CAPACITY].each_ref().map(|word| word.load(Acquire));
            if self.count.load(Acquire) >= number + CAPACITY {
                break;
            }
            events.push(transmute!(words));
            if number % EVENTS_IN_PIECE == 0 {
                yield_now().await;
            }
        }
        events
    }
}
