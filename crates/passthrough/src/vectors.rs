//! Which interrupt source has which host vector. Each CPU has its own vectors, and its own lock.
//!
//! A source that goes straight to a guest's own vector holds a host vector all the same. That bounds
//! the sources of each CPU, so that no VM can use up the interrupt remapping table.

use alloc::vec::Vec;

use bulkhead_hal::DEVICE_VECTORS;
use spin::Mutex;

use crate::source::Source;

const COUNT: usize = (DEVICE_VECTORS.end - DEVICE_VECTORS.start) as usize;

#[derive(Default)]
struct Table {
    /// The VM and the source. Empty until the CPU gets its first one.
    users: Vec<Option<(usize, Source)>>,
    /// Vectors are used in turn, so that a late interrupt rarely meets a new user.
    next: usize,
}

pub struct HostVectors(Vec<Mutex<Table>>);

impl HostVectors {
    pub fn new(cpus: usize) -> Self {
        Self((0..cpus).map(|_| Mutex::default()).collect())
    }

    pub fn allocate(&self, cpu: usize, vm: usize, source: Source) -> Option<u8> {
        let mut table = self.0.get(cpu)?.lock();
        table.users.resize(COUNT, None);
        let mut in_turn = (table.next..COUNT).chain(0..table.next);
        let index = in_turn.find(|&index| table.users[index].is_none())?;
        table.users[index] = Some((vm, source));
        table.next = index + 1;
        Some(DEVICE_VECTORS.start + index as u8)
    }

    /// Gives back what [`allocate`](Self::allocate) gave.
    pub fn free(&self, cpu: usize, vector: u8) {
        self.0[cpu].lock().users[usize::from(vector - DEVICE_VECTORS.start)] = None;
    }

    pub fn user(&self, cpu: usize, vector: u8) -> Option<(usize, Source)> {
        let index = vector.checked_sub(DEVICE_VECTORS.start)?;
        *self.0.get(cpu)?.lock().users.get(usize::from(index))?
    }
}
