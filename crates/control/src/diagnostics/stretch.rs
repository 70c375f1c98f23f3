//! Measures how long a CPU stays in the hypervisor without a look at its interrupts.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_hal::Host;
use bulkhead_vmm::sched::Activity;
use spin::Mutex;

pub struct StretchGauge {
    host: &'static dyn Host,
    /// Only its own CPU takes this lock.
    present: Mutex<(u64, Activity)>,
    /// The ticks of the longest stretch, and beside them what was done in it.
    longest: AtomicU64,
    longest_activity: Mutex<Activity>,
}

impl StretchGauge {
    pub fn new(host: &'static dyn Host) -> Self {
        Self {
            host,
            present: Mutex::new((host.now(), Activity::Loop)),
            longest: AtomicU64::new(0),
            longest_activity: Mutex::new(Activity::Loop),
        }
    }

    pub fn begins(&self, activity: Activity) {
        self.present.lock().1 = activity;
    }

    /// A stretch has ended now, and the next begins.
    pub fn lap(&self) {
        let now = self.host.now();
        self.pause(now, now);
    }

    /// No stretch is under way until now.
    pub fn restart(&self) {
        *self.present.lock() = (self.host.now(), Activity::Loop);
    }

    /// A stretch has ended at `end`, and the next has begun at `start`.
    pub fn pause(&self, end: u64, start: u64) {
        let (since, activity) =
            core::mem::replace(&mut *self.present.lock(), (start, Activity::Loop));
        let ticks = end.saturating_sub(since);
        if ticks > self.longest.load(Relaxed) {
            self.longest.store(ticks, Relaxed);
            // The measured CPU must not wait for the shell, so the name may be lost.
            if let Some(mut longest) = self.longest_activity.try_lock() {
                *longest = activity;
            }
        }
    }

    /// The longest stretch since the last call.
    pub fn take_longest(&self) -> (u64, Activity) {
        let activity = *self.longest_activity.lock();
        (self.longest.swap(0, Relaxed), activity)
    }
}
