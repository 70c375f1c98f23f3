//! The time for which a CPU does long work before it looks at its interrupts again.

use alloc::{sync::Arc, task::Wake};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use core::task::{Context, Poll, Waker};

use bulkhead_hal::Host;
use bulkhead_types::task::Task;

use super::Kick;

/// No piece of work is begun later than 20 µs into a slice.
const SLICES_PER_SECOND: u64 = 50_000;

pub enum Progress<T> {
    Done(T),
    /// The slice is over, and there is more to do.
    Busy,
    /// The task waits for another CPU, another task or a device.
    Waiting,
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

/// Gives out one CPU's slices.
pub struct Slicer {
    host: &'static dyn Host,
    kick: &'static Kick,
    length: u64,
    woken: Arc<Woken>,
    waker: Waker,
}

impl Slicer {
    pub(crate) fn new(host: &'static dyn Host, kick: &'static Kick) -> Self {
        let (woken, length) = (Arc::<Woken>::default(), Self::length_on(host));
        Self { host, kick, length, waker: woken.clone().into(), woken }
    }

    pub(crate) fn length_on(host: &dyn Host) -> u64 {
        host.ticks_per_second() / SLICES_PER_SECOND
    }

    /// A slice that begins `now`, and ends early if something else is due at `deadline`.
    #[inline]
    pub(crate) fn slice(&self, now: u64, deadline: u64) -> Slice<'_> {
        Slice { slicer: self, end: deadline.min(now + self.length) }
    }
}

pub struct Slice<'a> {
    slicer: &'a Slicer,
    end: u64,
}

impl Slice<'_> {
    #[inline]
    pub fn is_over(&self) -> bool {
        self.slicer.kick.is_pending() || self.slicer.host.now() >= self.end
    }

    /// Runs at least one piece of a task.
    pub fn run<T>(&self, task: &mut Task<T>) -> Progress<T> {
        let Slicer { woken, waker, .. } = self.slicer;
        let mut context = Context::from_waker(waker);
        loop {
            woken.0.store(false, Relaxed);
            match task.as_mut().poll(&mut context) {
                Poll::Ready(output) => return Progress::Done(output),
                Poll::Pending if !woken.0.load(Relaxed) => return Progress::Waiting,
                Poll::Pending if self.is_over() => return Progress::Busy,
                Poll::Pending => {}
            }
        }
    }
}
