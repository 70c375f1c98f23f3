//! How many frames a VM's page tables may take.

use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bulkhead_hal::OutOfFrames;

/// It belongs to a place in the scenario, so a VM that is created again gets no more.
pub struct Quota {
    used: AtomicUsize,
    limit: AtomicUsize,
}

impl Quota {
    pub(crate) const fn unlimited() -> Self {
        Self { used: AtomicUsize::new(0), limit: AtomicUsize::new(usize::MAX) }
    }

    pub fn used(&self) -> usize {
        self.used.load(SeqCst)
    }

    pub fn limit(&self) -> usize {
        self.limit.load(SeqCst)
    }

    pub fn set_limit(&self, frames: usize) {
        self.limit.store(frames, SeqCst);
    }

    /// Counts one frame, which `allocate` then provides.
    pub(crate) fn charge<T>(&self, allocate: impl FnOnce() -> Option<T>) -> Result<T, OutOfFrames> {
        let one_more = |used| (used < self.limit()).then_some(used + 1);
        self.used.try_update(SeqCst, SeqCst, one_more).map_err(|_| OutOfFrames)?;
        allocate().ok_or(OutOfFrames).inspect_err(|_| self.refund(1))
    }

    pub(crate) fn refund(&self, frames: usize) {
        self.used.fetch_sub(frames, SeqCst);
    }
}
