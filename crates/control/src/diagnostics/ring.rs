//! A ring buffer in the Service VM's RAM, which the hypervisor fills and the Service VM drains.
//!
//! The geometry is checked once and copied, and the tail is the hypervisor's own. Of the header,
//! which the Service VM can change at any time, only the head and the flags are read again. Each
//! access is translated afresh, so a page that the Service VM has lost is not written.

use alloc::sync::Arc;
use core::mem::offset_of;

use bulkhead_abi::{
    Errno,
    trace::{BufferFlags, BufferHeader, BufferKind},
};
use bulkhead_hal::Permissions;
use bulkhead_mm::{AddressSpace, World};
use bulkhead_types::ram::{Page, read_page, write_page};
use bulkhead_types::{GuestPhys, PAGE_SIZE, ensure};
use spin::Mutex;

const HEADER_SIZE: u64 = size_of::<BufferHeader>() as u64;

/// One CPU's rings, by their kinds.
#[derive(Default)]
pub struct CpuRings([Mutex<Option<Ring>>; BufferKind::ALL.len()]);

impl CpuRings {
    /// Attaches a ring in place of the present one, or detaches that.
    pub fn set(&self, kind: BufferKind, ring: Option<Ring>) {
        *self.0[kind as usize].lock() = ring;
    }

    pub(super) fn detach_all(&self) {
        BufferKind::ALL.iter().for_each(|&kind| self.set(kind, None));
    }

    /// Puts whole elements into a ring, and says whether they went in.
    pub(super) fn publish(&self, kind: BufferKind, elements: &[u8]) -> bool {
        let ring = &mut *self.0[kind as usize].lock();
        ring.as_mut().and_then(|ring| ring.push(elements)).is_some()
    }
}

pub struct Ring {
    memory: Arc<AddressSpace>,
    address: GuestPhys,
    element_size: u32,
    data_size: u32,
    tail: u32,
}

impl Ring {
    /// Checks the `header` that was found at `address`.
    pub fn new(
        memory: Arc<AddressSpace>,
        address: GuestPhys,
        header: &BufferHeader,
        element_size: u32,
    ) -> Result<Self, Errno> {
        let (data_size, tail) = (header.data_size, header.tail);
        let ring = Self { memory, address, element_size, data_size, tail };
        let size = HEADER_SIZE + u64::from(data_size);
        let is_sound = header.magic == BufferHeader::MAGIC
            && address.as_u64().is_multiple_of(8)
            && header.element_size == element_size
            && header.element_count >= 2
            && header.element_count.checked_mul(element_size) == Some(data_size)
            && size <= BufferHeader::MAX_SIZE
            && ring.is_position(header.head)
            && ring.is_position(tail);
        ensure(is_sound, Errno::Invalid)?;
        let mut offsets = (0..size).step_by(PAGE_SIZE).chain([size - 1]);
        ensure(offsets.all(|offset| ring.page(offset).is_some()), Errno::Fault)?;
        Ok(ring)
    }

    /// Adds whole elements: all of them, or none.
    fn push(&mut self, elements: &[u8]) -> Option<()> {
        let size = u32::try_from(elements.len()).ok().filter(|&size| size < self.data_size)?;
        let head =
            self.field(offset_of!(BufferHeader, head)).filter(|&head| self.is_position(head))?;
        let used = (self.tail + self.data_size - head) % self.data_size;
        if used + size >= self.data_size {
            self.overrun((self.tail + size + self.element_size) % self.data_size)?;
        }
        let mut tail = self.tail;
        for element in elements.chunks_exact(self.element_size as usize) {
            self.write(HEADER_SIZE + u64::from(tail), element)?;
            tail = (tail + self.element_size) % self.data_size;
        }
        self.tail = tail;
        self.set_field(offset_of!(BufferHeader, tail), tail)
    }

    /// Gives up the elements before `head`, if the reader allows that.
    fn overrun(&self, head: u32) -> Option<()> {
        let flags = BufferFlags::from_bits_truncate(self.field(offset_of!(BufferHeader, flags))?);
        if !flags.contains(BufferFlags::OVERWRITE) {
            return None;
        }
        if flags.contains(BufferFlags::COUNT_OVERRUNS) {
            let overruns = offset_of!(BufferHeader, overruns);
            self.set_field(overruns, self.field(overruns)?.wrapping_add(1))?;
        }
        self.set_field(offset_of!(BufferHeader, head), head)
    }

    fn is_position(&self, offset: u32) -> bool {
        offset < self.data_size && offset.is_multiple_of(self.element_size)
    }

    fn field(&self, offset: usize) -> Option<u32> {
        let ((page, offset), mut bytes) = (self.page(offset as u64)?, [0; 4]);
        read_page(page, offset, &mut bytes);
        Some(u32::from_le_bytes(bytes))
    }

    fn set_field(&self, offset: usize, value: u32) -> Option<()> {
        self.write(offset as u64, &value.to_le_bytes())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Option<()> {
        let (page, start) = self.page(offset)?;
        let (here, rest) = bytes.split_at(bytes.len().min(PAGE_SIZE - start));
        write_page(page, start, here);
        match rest {
            [] => Some(()),
            _ => self.write(offset + here.len() as u64, rest),
        }
    }

    /// The page that holds this offset of the ring, and the offset in that page.
    fn page(&self, offset: u64) -> Option<(&'static Page, usize)> {
        let address = GuestPhys::new(self.address.as_u64().checked_add(offset)?);
        let page = self.memory.page(World::Normal, address, Permissions::WRITE)?;
        Some((page, address.as_usize() % PAGE_SIZE))
    }
}
