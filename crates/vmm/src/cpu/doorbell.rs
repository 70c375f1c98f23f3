//! How a physical CPU learns that there is something new to look at.

use core::sync::atomic::{
    AtomicBool,
    Ordering::{Relaxed, SeqCst},
};

use crate::host::Host;

/// It has a cache line to itself, because its CPU reads it before every guest entry.
#[repr(align(64))]
pub struct Doorbell {
    rung: AtomicBool,
    cpu: usize,
    host: &'static dyn Host,
}

impl Doorbell {
    pub fn new(host: &'static dyn Host, cpu: usize) -> Self {
        Self { rung: AtomicBool::new(false), cpu, host }
    }

    /// From any CPU, after storing the news. Only the first ring since the last answer interrupts.
    pub fn ring(&self) {
        if !self.rung.swap(true, SeqCst) && self.host.current_cpu() != self.cpu {
            self.host.kick(self.cpu);
        }
    }

    /// From the doorbell's own CPU.
    #[inline(always)]
    pub fn ring_here(&self) {
        self.rung.store(true, Relaxed);
    }

    #[inline(always)]
    pub fn has_rung(&self) -> bool {
        self.rung.load(Relaxed)
    }

    /// The CPU will now look at everything, so whatever comes later must ring again.
    pub(super) fn answer(&self) {
        self.rung.swap(false, SeqCst);
    }
}
