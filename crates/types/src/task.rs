//! Long work, done in pieces.
//!
//! The hypervisor runs with interrupts off, so whatever can take long is an `async fn`. The code
//! between two of its awaits is a *piece*, which takes a few thousand instructions at most. A CPU
//! runs pieces until its slice is over, and looks at its interrupts before it goes on.
//!
//! A task that has more to do wakes itself, with [`yield_now`]. One that waits does not, and is
//! polled again in a later slice. No spin lock is held across an await.

use alloc::boxed::Box;
use core::future::poll_fn;
use core::pin::Pin;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::task::Poll;

use crate::sync::AtomicBool;

pub use embassy_futures::{block_on, select::select, yield_now};

pub type Task<T> = Pin<Box<dyn Future<Output = T>>>;

/// Waits for another CPU, another task or a device.
pub async fn wait_until(mut condition: impl FnMut() -> bool) {
    poll_fn(|_| if condition() { Poll::Ready(()) } else { Poll::Pending }).await;
}

/// A lock that a task may hold across awaits, since nobody ever spins on it.
#[derive(Default)]
pub struct TaskLock(AtomicBool);

impl TaskLock {
    pub fn try_lock(&self) -> Option<TaskLockGuard<'_>> {
        (!self.0.swap(true, Acquire)).then(|| TaskLockGuard(self))
    }

    pub async fn lock(&self) -> TaskLockGuard<'_> {
        poll_fn(|_| self.try_lock().map_or(Poll::Pending, Poll::Ready)).await
    }
}

pub struct TaskLockGuard<'a>(&'a TaskLock);

impl Drop for TaskLockGuard<'_> {
    fn drop(&mut self) {
        self.0.0.store(false, Release);
    }
}
