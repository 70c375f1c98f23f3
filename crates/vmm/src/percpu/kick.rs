//! How a physical CPU learns that there is something new to look at.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use bulkhead_hal::Host;
use bulkhead_types::sync::{AtomicBool, AtomicU8};

/// It has a cache line to itself, because its CPU reads it before every VM entry.
#[repr(align(64))]
pub struct Kick {
    pending: AtomicBool,
    /// See [`Kick::running_priority`].
    running_priority: AtomicU8,
    cpu: usize,
    host: &'static dyn Host,
}

impl Kick {
    pub fn new(host: &'static dyn Host, cpu: usize) -> Self {
        Self { pending: AtomicBool::new(false), running_priority: AtomicU8::new(0), cpu, host }
    }

    /// From any CPU, after storing the news. Only the first kick since the last acknowledgement
    /// sends an IPI.
    pub fn send(&self) {
        let was_pending = self.pending.swap(true, SeqCst);
        if !was_pending && self.host.current_cpu() != self.cpu {
            self.host.kick(self.cpu);
        }
    }

    /// From the CPU itself: ends its run loop before the next VM entry.
    #[inline(always)]
    pub fn set_here(&self) {
        self.pending.store(true, Relaxed);
    }

    #[inline(always)]
    pub fn is_pending(&self) -> bool {
        self.pending.load(Relaxed)
    }

    /// For the CPU itself: work for a VM of a lower priority than this is rationed now.
    #[inline]
    pub(crate) fn running_priority(&self) -> u8 {
        self.running_priority.load(Relaxed)
    }

    #[inline]
    pub(crate) fn set_running_priority(&self, priority: u8) {
        self.running_priority.store(priority, Relaxed);
    }

    /// The CPU will now look at everything, so whatever comes later must kick it again.
    pub(crate) fn acknowledge(&self) {
        self.pending.swap(false, SeqCst);
    }
}
