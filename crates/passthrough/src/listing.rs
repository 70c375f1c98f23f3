//! What others may learn of a VM's interrupt routes, without touching the lock that its interrupts take.

use alloc::{collections::BTreeMap, sync::Arc};
use core::ops::Bound::{Excluded, Unbounded};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_hal::IrqTarget;
use bulkhead_types::Msi;
use spin::Mutex;

use crate::source::Source;

/// What a source's interrupt becomes in the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Message(Msi),
    Pin(u8),
}

#[derive(Clone, Default)]
pub struct Status {
    /// `None` while the guest has the source masked.
    pub target: Option<Target>,
    /// Where the hardware sends it.
    pub physical: Option<IrqTarget>,
    /// All copies share this.
    count: Arc<AtomicU64>,
}

impl Status {
    pub fn is_direct(&self) -> bool {
        self.physical.is_some_and(|physical| physical.direct)
    }

    /// How many interrupts the hypervisor has taken.
    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    /// Only the holder of the routes' lock counts.
    pub fn count_one(&self) {
        self.count.store(self.count() + 1, Relaxed);
    }
}

#[derive(Default)]
pub struct Listing(Mutex<BTreeMap<Source, Status>>);

impl Listing {
    pub fn insert(&self, source: Source, status: &Status) {
        self.0.lock().insert(source, status.clone());
    }

    pub fn remove(&self, source: Source) {
        self.0.lock().remove(&source);
    }

    /// The lock is held for one entry at a time.
    pub fn iter(&self) -> impl Iterator<Item = (Source, Status)> {
        let next = |last| {
            let entries = self.0.lock();
            first_after(&entries, last).map(|(&source, status)| (source, status.clone()))
        };
        core::iter::successors(next(None), move |&(last, _)| next(Some(last)))
    }
}

/// The entry that follows `last`, or the very first.
pub fn first_after<T>(map: &BTreeMap<Source, T>, last: Option<Source>) -> Option<(&Source, &T)> {
    map.range((last.map_or(Unbounded, Excluded), Unbounded)).next()
}
