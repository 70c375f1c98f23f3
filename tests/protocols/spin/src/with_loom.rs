//! Atomics whose loads may see any value that their orderings allow.

/// Loom's cannot be made in a `const fn`, as an APIC page is. No test under loom uses these.
pub use core::sync::atomic::{AtomicU8, AtomicU32};

pub use loom::hint::spin_loop;
pub use loom::sync::atomic::{AtomicBool, AtomicU64, fence};
