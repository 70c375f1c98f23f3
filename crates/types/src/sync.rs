//! The atomics of the protocols between CPUs, which are `core`'s.
//!
//! Only `tests/protocols` turns `checker` on. It also replaces the crate `spin`, so that a model
//! checker sees every lock too. The real `spin` has no `checked`, so no other build that turned the
//! feature on would compile.

#[cfg(not(feature = "checker"))]
pub use core::{
    hint::spin_loop,
    sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, fence},
};

#[cfg(feature = "checker")]
pub use spin::checked::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, fence, spin_loop};
