//! When a CPU takes interrupts, and its record of those that it has taken.
//!
//! They come only while it idles, leaves a guest or admits them. A handler just notes the vector,
//! and the CPU's loop does the work.

use core::arch::asm;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::idt::VECTORS;

/// Sleeps until an interrupt has been handled. STI takes effect only after HLT has begun, so one
/// that is already pending ends the sleep at once.
#[inline]
pub fn wait() {
    // SAFETY: the handlers change nothing but atomics, and preserve every register.
    unsafe { asm!("sti", "hlt", "cli") };
}

/// Handles the interrupt that is pending, if one is.
#[inline]
pub fn admit() {
    // SAFETY: as in `wait`.
    unsafe { asm!("sti", "nop", "cli") };
}

/// Only its own CPU changes this, and never from two handlers at once, so it takes no locked
/// instruction.
pub struct InterruptLog {
    counts: [AtomicU32; VECTORS],
    /// The devices' vectors that the loop has yet to handle.
    pending: [AtomicU64; VECTORS / 64],
}

impl InterruptLog {
    pub(super) fn new() -> Self {
        Self { counts: [const { AtomicU32::new(0) }; VECTORS], pending: Default::default() }
    }

    pub fn count(&self, vector: u8) -> u32 {
        self.counts[usize::from(vector)].load(Relaxed)
    }

    #[inline]
    pub fn record(&self, vector: u8) {
        self.counts[usize::from(vector)].store(self.count(vector).wrapping_add(1), Relaxed);
    }

    #[inline]
    pub fn set_pending(&self, vector: u8) {
        let word = &self.pending[usize::from(vector / 64)];
        word.store(word.load(Relaxed) | 1 << (vector % 64), Relaxed);
    }

    /// Takes the lowest vector that is pending.
    #[inline]
    pub fn take_pending(&self) -> Option<u8> {
        for (index, word) in self.pending.iter().enumerate() {
            let bits = word.load(Relaxed);
            if bits != 0 {
                word.store(bits & (bits - 1), Relaxed);
                return Some(index as u8 * 64 + bits.trailing_zeros() as u8);
            }
        }
        None
    }
}
