//! Stands in for the crate `spin` in every crate under test, so that no lock escapes the checker.
//!
//! A real spin lock that is held across a scheduling point would spin for ever, because all of a
//! checker's threads share one of the host's.

#[cfg_attr(feature = "loom", path = "with_loom.rs")]
#[cfg_attr(feature = "shuttle", path = "with_shuttle.rs")]
pub mod checked;
mod mutex;
mod once;
mod rwlock;

pub use mutex::{Mutex, MutexGuard};
pub use once::Once;
pub use rwlock::RwLock;
