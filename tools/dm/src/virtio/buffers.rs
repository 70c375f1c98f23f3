//! A descriptor chain, checked whole before a device sees any of it.

use std::ops::Deref;

use anyhow::{Context, Result, ensure};
use virtio_queue::DescriptorChain;
use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, VolatileSlice};

use super::QUEUE_SIZE;

/// Pieces of the guest's memory, taken as one run of bytes.
#[derive(Default)]
pub struct Buffers<'a>(Vec<VolatileSlice<'a>>);

pub struct Request<'a> {
    pub readable: Buffers<'a>,
    pub writable: Buffers<'a>,
}

impl<'a> Request<'a> {
    pub fn new(
        chain: DescriptorChain<&GuestMemoryMmap>,
        memory: &'a GuestMemoryMmap,
    ) -> Result<Self> {
        let (mut readable, mut writable) = (Buffers::default(), Buffers::default());
        // The iterator just ends at a loop or a bad index.
        let mut is_complete = false;
        for descriptor in chain.take(QUEUE_SIZE.into()) {
            is_complete = !descriptor.has_next();
            let (address, length) = (descriptor.addr(), descriptor.len());
            if length == 0 {
                continue;
            }
            let slice = memory.get_slice(address, length as usize).ok();
            let slice = slice.with_context(|| {
                format!("the {length} bytes at {:#x} are not in RAM", address.0)
            })?;
            if descriptor.is_write_only() {
                writable.0.push(slice);
            } else {
                ensure!(writable.is_empty(), "a buffer to read follows one to write");
                readable.0.push(slice);
            }
        }
        ensure!(is_complete, "a descriptor chain is broken or does not end");
        Ok(Self { readable, writable })
    }
}

impl Buffers<'_> {
    pub fn size(&self) -> usize {
        self.0.iter().map(VolatileSlice::len).sum()
    }

    /// Removes the first `size` bytes, or as many as there are, and returns them.
    pub fn split_front(&mut self, mut size: usize) -> Self {
        let fits = |slice: &VolatileSlice| size.checked_sub(slice.len()).map(|left| size = left);
        let whole = self.0.iter().map_while(fits).count();
        let mut front = Vec::from_iter(self.0.drain(..whole));
        if let Some(slice) = self.0.first_mut().filter(|_| size > 0)
            && let Ok((head, tail)) = slice.split_at(size)
        {
            front.push(head);
            *slice = tail;
        }
        Self(front)
    }

    /// Copies out the first bytes, and returns how many.
    pub fn read(&self, bytes: &mut [u8]) -> usize {
        self.0.iter().fold(0, |done, slice| done + slice.copy_to(&mut bytes[done..]))
    }

    /// Copies in as many bytes as fit, and returns how many.
    pub fn write(&self, bytes: &[u8]) -> usize {
        self.0.iter().fold(0, |done, slice| {
            slice.copy_from(&bytes[done..]);
            bytes.len().min(done + slice.len())
        })
    }
}

impl<'a> Deref for Buffers<'a> {
    type Target = [VolatileSlice<'a>];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
