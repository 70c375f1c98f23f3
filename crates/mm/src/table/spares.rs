//! Levels that have left a table, and that its users' caches may still lead to.
//!
//! They are chained through their first entries, so keeping any number takes no heap and no search.
//! A link is a frame's address, whose low bits are clear, so no format takes it for present.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_hal::{PageSize, TableMemory};
use memory_addr::PhysAddr;

const END: u64 = 0;

/// A chain for each depth.
#[derive(Default)]
pub struct Spares([u64; 3]);

/// The chain for levels that hang under an entry which covers `span`.
fn depth_of(span: usize) -> usize {
    (span / PageSize::Size2M as usize).ilog(512) as usize
}

/// # Safety
/// The frame is from `M`, and has not been freed.
unsafe fn link_in<'a, M: TableMemory>(frame: PhysAddr) -> &'a AtomicU64 {
    // SAFETY: see above.
    unsafe { &*M::phys_to_virt(frame).as_ptr_of() }
}

impl Spares {
    /// # Safety
    /// The frame is an empty level from `M`, as are all others here, and nothing else owns it.
    pub(super) unsafe fn push<M: TableMemory>(&mut self, frame: PhysAddr, span: usize) {
        let next = core::mem::replace(&mut self.0[depth_of(span)], frame.as_usize() as u64);
        // SAFETY: see above.
        unsafe { link_in::<M>(frame) }.store(next, Relaxed);
    }

    /// An empty level that last hung under an entry which covers `span`.
    pub(super) fn pop<M: TableMemory>(&mut self, span: usize) -> Option<PhysAddr> {
        Self::pop_from::<M>(&mut self.0[depth_of(span)])
    }

    pub(super) fn pop_any<M: TableMemory>(&mut self) -> Option<PhysAddr> {
        self.0.iter_mut().find_map(Self::pop_from::<M>)
    }

    fn pop_from<M: TableMemory>(head: &mut u64) -> Option<PhysAddr> {
        let frame = (*head != END).then_some(PhysAddr::from(*head as usize))?;
        // SAFETY: `push` was given this frame, and a machine's tables all have the same `M`.
        *head = unsafe { link_in::<M>(frame) }.swap(END, Relaxed);
        Some(frame)
    }
}
