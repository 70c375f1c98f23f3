//! The common configuration structure, through which a driver negotiates and sets up queues:
//! section 4.1.4.3 of the virtio specification.

use std::mem::offset_of;

use anyhow::{Result, ensure};
use virtio_queue::{Queue, QueueT};
use vm_memory::{GuestAddress, GuestMemoryMmap};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::QUEUE_SIZE;

pub const NO_VECTOR: u16 = 0xffff;
pub const SIZE: usize = size_of::<Layout>();
pub const STATUS_OFFSET: usize = offset_of!(Layout, status);

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Layout {
    offered_select: u32,
    offered: u32,
    accepted_select: u32,
    accepted: u32,
    config_vector: u16,
    queue_count: u16,
    status: u8,
    generation: u8,
    queue_select: u16,
    queue: QueueSetup,
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct QueueSetup {
    size: u16,
    pub vector: u16,
    pub enabled: u16,
    notify_offset: u16,
    descriptors: u64,
    available: u64,
    used: u64,
}

impl QueueSetup {
    pub fn build(&self, memory: &GuestMemoryMmap) -> Result<Queue> {
        let mut queue = Queue::new(QUEUE_SIZE)?;
        queue.try_set_size(self.size)?;
        queue.try_set_desc_table_address(GuestAddress(self.descriptors))?;
        queue.try_set_avail_ring_address(GuestAddress(self.available))?;
        queue.try_set_used_ring_address(GuestAddress(self.used))?;
        queue.set_ready(true);
        ensure!(queue.is_valid(memory), "a ring is not in RAM");
        Ok(queue)
    }
}

pub struct Common {
    pub offered: u64,
    pub accepted: u64,
    pub status: u8,
    pub config_vector: u16,
    pub queues: Vec<QueueSetup>,
    offered_select: u32,
    accepted_select: u32,
    queue_select: u16,
}

impl Common {
    /// As after a reset.
    pub fn new(offered: u64, queue_count: u16) -> Self {
        let queue = |notify_offset| QueueSetup {
            size: QUEUE_SIZE,
            vector: NO_VECTOR,
            notify_offset,
            ..QueueSetup::default()
        };
        Self {
            offered,
            accepted: 0,
            status: 0,
            config_vector: NO_VECTOR,
            queues: (0..queue_count).map(queue).collect(),
            offered_select: 0,
            accepted_select: 0,
            queue_select: 0,
        }
    }

    pub fn bytes(&self) -> [u8; SIZE] {
        let half = |features: u64, select: u32| {
            features.checked_shr(select.saturating_mul(32)).unwrap_or(0) as u32
        };
        zerocopy::transmute!(Layout {
            offered_select: self.offered_select,
            offered: half(self.offered, self.offered_select),
            accepted_select: self.accepted_select,
            accepted: half(self.accepted, self.accepted_select),
            config_vector: self.config_vector,
            queue_count: self.queues.len() as u16,
            status: self.status,
            generation: 0,
            queue_select: self.queue_select,
            queue: self.queues.get(usize::from(self.queue_select)).copied().unwrap_or_default(),
        })
    }

    /// Writes anything but the status. Running queues keep what they were started with, except
    /// for their vectors.
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        let mut image = self.bytes();
        let Some(field) = image.get_mut(offset..offset + bytes.len()) else {
            return;
        };
        field.copy_from_slice(bytes);
        let new: Layout = zerocopy::transmute!(image);

        // There is a vector for each queue and one more. The driver reads back whether it has it.
        let vectors = self.queues.len() as u16 + 1;
        let granted = |vector| if vector < vectors { vector } else { NO_VECTOR };
        self.config_vector = granted(new.config_vector);
        if let Some(queue) = self.queues.get_mut(usize::from(self.queue_select)) {
            *queue = QueueSetup {
                vector: granted(new.queue.vector),
                notify_offset: queue.notify_offset,
                ..new.queue
            };
        }
        if let shift @ (0 | 32) = self.accepted_select.saturating_mul(32) {
            self.accepted =
                self.accepted & !(u64::from(u32::MAX) << shift) | u64::from(new.accepted) << shift;
        }
        self.offered_select = new.offered_select;
        self.accepted_select = new.accepted_select;
        self.queue_select = new.queue_select;
    }
}
