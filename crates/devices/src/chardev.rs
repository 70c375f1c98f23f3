//! Character devices: sources and sinks of bytes that serve as the far end of a UART or sit on the bus.

use alloc::{sync::Arc, vec, vec::Vec};

use crate::{Board, Device, IoRange, Width};

/// What a character device says about itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub name: &'static str,
    /// How many bytes it holds; zero for a stream.
    pub size: u64,
}

/// A source and sink of bytes. No method waits. A stream ignores the offsets.
///
/// A far end that gains input, or gains room after it refused a write, has its UART's bus ticked.
pub trait CharDevice: Send + Sync {
    fn attributes(&self) -> Attributes;

    /// Fills the start of `buffer`, and returns how many bytes there were.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> usize;

    /// Returns how many bytes it took. The caller keeps the rest and tries again.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> usize;

    /// Sets the size, which means nothing to a stream.
    fn truncate(&self, _size: u64) {}
}

/// Reads no bytes and drops every write.
pub struct Null;

impl CharDevice for Null {
    fn attributes(&self) -> Attributes {
        Attributes { name: "null", size: 0 }
    }

    fn read_at(&self, _offset: u64, _buffer: &mut [u8]) -> usize {
        0
    }

    fn write_at(&self, _offset: u64, bytes: &[u8]) -> usize {
        bytes.len()
    }
}

/// Reads zeros without end and drops every write.
pub struct Zero;

impl CharDevice for Zero {
    fn attributes(&self) -> Attributes {
        Attributes { name: "zero", size: 0 }
    }

    fn read_at(&self, _offset: u64, buffer: &mut [u8]) -> usize {
        buffer.fill(0);
        buffer.len()
    }

    fn write_at(&self, _offset: u64, bytes: &[u8]) -> usize {
        bytes.len()
    }
}

/// Finds a built-in character device.
pub fn by_name(name: &str) -> Option<Arc<dyn CharDevice>> {
    let built_in: [Arc<dyn CharDevice>; 2] = [Arc::new(Null), Arc::new(Zero)];
    built_in.into_iter().find(|device| device.attributes().name == name)
}

/// A character device on the bus. Bytes that it does not supply read as all ones.
pub struct Mapped {
    window: IoRange,
    device: Arc<dyn CharDevice>,
}

impl Mapped {
    pub fn new(window: IoRange, device: Arc<dyn CharDevice>) -> Self {
        Self { window, device }
    }
}

impl Device for Mapped {
    fn kind(&self) -> &'static str {
        self.device.attributes().name
    }

    fn windows(&self) -> Vec<IoRange> {
        vec![self.window]
    }

    fn read(&self, _board: &dyn Board, address: u64, width: Width) -> u64 {
        let mut bytes = [u8::MAX; 8];
        self.device.read_at(address - self.window.base, &mut bytes[..width.bytes()]);
        u64::from_le_bytes(bytes)
    }

    fn write(&self, _board: &dyn Board, address: u64, width: Width, value: u64) {
        self.device.write_at(address - self.window.base, &value.to_le_bytes()[..width.bytes()]);
    }
}
