//! A byte queue between two CPUs, neither of which ever waits for the other.

use alloc::boxed::Box;
use core::sync::atomic::{AtomicU8, AtomicUsize, Ordering};

/// A bounded queue for one producer and one consumer at a time. More of either garble the bytes.
pub struct ByteQueue {
    bytes: Box<[AtomicU8]>,
    pushed: AtomicUsize,
    popped: AtomicUsize,
}

impl ByteQueue {
    pub fn new(capacity: usize) -> Self {
        Self {
            bytes: (0..capacity).map(|_| AtomicU8::new(0)).collect(),
            pushed: AtomicUsize::new(0),
            popped: AtomicUsize::new(0),
        }
    }

    pub fn len(&self) -> usize {
        let popped = self.popped.load(Ordering::SeqCst);
        self.pushed.load(Ordering::SeqCst).saturating_sub(popped).min(self.bytes.len())
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn room(&self) -> usize {
        self.bytes.len() - self.len()
    }

    /// Where `count` bytes from this position lie: up to the end of the ring, and from its start.
    fn places(&self, position: usize, count: usize) -> (&[AtomicU8], &[AtomicU8]) {
        let (before, onward) =
            self.bytes.split_at(position.checked_rem(self.bytes.len()).unwrap_or(0));
        let to_end = count.min(onward.len());
        (&onward[..to_end], &before[..count - to_end])
    }

    /// Appends as many of `bytes` as fit, and returns how many.
    pub fn push(&self, bytes: &[u8]) -> usize {
        let (start, count) = (self.pushed.load(Ordering::Relaxed), bytes.len().min(self.room()));
        let (to_end, from_start) = self.places(start, count);
        let (first, second) = bytes[..count].split_at(to_end.len());
        for (places, bytes) in [(to_end, first), (from_start, second)] {
            places
                .iter()
                .zip(bytes)
                .for_each(|(place, &byte)| place.store(byte, Ordering::Relaxed));
        }
        self.pushed.store(start + count, Ordering::SeqCst);
        count
    }

    /// Moves the oldest bytes to the start of `buffer`, and returns how many.
    pub fn pop(&self, buffer: &mut [u8]) -> usize {
        let (start, count) = (self.popped.load(Ordering::Relaxed), buffer.len().min(self.len()));
        for (position, byte) in (start..).zip(&mut buffer[..count]) {
            *byte = self.bytes[position % self.bytes.len()].load(Ordering::Relaxed);
        }
        self.popped.store(start + count, Ordering::SeqCst);
        count
    }
}
