//! One party's share of the physical console.

use core::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};

use bulkhead_devices::{
    ByteQueue,
    chardev::{Attributes, CharDevice},
};
use bulkhead_scenario::Severity;

/// Holds what a guest prints in a second of real line time, so that it rarely has to wait.
const OUTPUT_SIZE: usize = 8192;
const INPUT_SIZE: usize = 1024;

/// Two queues that take no lock, each with one writer and one reader.
pub struct Channel {
    pub(super) name: &'static str,
    pub(super) output: ByteQueue,
    pub(super) input: ByteQueue,
    /// A write did not fit, and its writer waits to be told of room.
    pub(super) refused: AtomicBool,
    severity: AtomicU8,
}

impl Channel {
    pub(super) fn new(name: &'static str) -> Self {
        Self {
            name,
            output: ByteQueue::new(OUTPUT_SIZE),
            input: ByteQueue::new(INPUT_SIZE),
            refused: AtomicBool::new(false),
            severity: AtomicU8::new(Severity::Standard as u8),
        }
    }

    pub(super) fn set_severity(&self, severity: Severity) {
        self.severity.store(severity as u8, SeqCst);
    }

    /// The higher, the sooner it is served.
    pub(super) fn rank(&self) -> usize {
        self.severity.load(SeqCst).into()
    }

    #[inline]
    pub fn is_congested(&self) -> bool {
        self.refused.load(SeqCst)
    }

    /// Whether the multiplexer has taken all that was written.
    pub fn is_drained(&self) -> bool {
        self.output.is_empty()
    }

    /// How many bytes a write would take now.
    pub fn room(&self) -> usize {
        self.output.room()
    }
}

impl CharDevice for Channel {
    fn attributes(&self) -> Attributes {
        Attributes { name: "console", size: 0 }
    }

    fn read_at(&self, _offset: u64, buffer: &mut [u8]) -> usize {
        self.input.pop(buffer)
    }

    fn write_at(&self, _offset: u64, bytes: &[u8]) -> usize {
        let taken = self.output.push(bytes);
        if taken < bytes.len() {
            self.refused.store(true, SeqCst);
        }
        taken
    }
}
