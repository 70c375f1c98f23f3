//! Atomics that let shuttle switch threads before each access, so all are sequentially consistent.
//!
//! Shuttle's own do the same. These also keep `core`'s layout and methods, which the APIC page and
//! the vCPU's requests need, and cost nothing while a test sets its machine up.

use std::cell::Cell;
use std::sync::atomic::{self, Ordering};
use std::time::Duration;

pub use shuttle::thread::yield_now as spin_loop;

thread_local! {
    /// Of the host's thread, so all of shuttle's threads share it.
    pub static IS_RACING: Cell<bool> = const { Cell::new(false) };
}

/// Lets any other thread go first.
pub fn scheduling_point() {
    if IS_RACING.get() && !std::thread::panicking() {
        // Shuttle has no time. Unlike a yield, this does not say that the thread is stuck.
        shuttle::thread::sleep(Duration::ZERO);
    }
}

pub fn fence(_: Ordering) {}

macro_rules! atomic {
    ($name:ident, $value:ty, $($modify:ident),*) => {
        #[derive(Default)]
        #[repr(transparent)]
        pub struct $name(atomic::$name);

        impl $name {
            pub const fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            pub fn load(&self, order: Ordering) -> $value {
                scheduling_point();
                self.0.load(order)
            }

            pub fn store(&self, value: $value, order: Ordering) {
                scheduling_point();
                self.0.store(value, order);
            }

            pub fn compare_exchange(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                scheduling_point();
                self.0.compare_exchange(old, new, success, failure)
            }

            pub fn update(
                &self,
                set: Ordering,
                fetch: Ordering,
                change: impl FnMut($value) -> $value,
            ) -> $value {
                scheduling_point();
                self.0.update(set, fetch, change)
            }

            $(pub fn $modify(&self, value: $value, order: Ordering) -> $value {
                scheduling_point();
                self.0.$modify(value, order)
            })*
        }
    };
}

atomic!(AtomicBool, bool, swap);
atomic!(AtomicU8, u8, swap);
atomic!(AtomicU32, u32, swap, fetch_add, fetch_sub, fetch_and, fetch_or);
atomic!(AtomicU64, u64, swap, fetch_min, fetch_or);
