//! The heap. It starts inside the image, so it works from the first line of Rust, and then grows
//! from the pool of frames. Its addresses are physical addresses.

use core::alloc::{GlobalAlloc, Layout};
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

use spin::Mutex;

use super::frames;

/// Enough for the largest boot information that is accepted.
const FIRST_SIZE: usize = 512 * 1024;
const GROWTH: usize = 64 * 1024;
const ORDERS: usize = 32;

#[unsafe(link_section = ".noinit")]
static mut FIRST: MaybeUninit<[u8; FIRST_SIZE]> = MaybeUninit::uninit();

struct Heap(Mutex<buddy_system_allocator::Heap<ORDERS>>);

#[global_allocator]
static HEAP: Heap = Heap(Mutex::new(buddy_system_allocator::Heap::new()));

pub fn bytes_in_use() -> u64 {
    HEAP.0.lock().stats_alloc_actual() as u64
}

/// How much of the pool guests' tables and vCPUs may still take. They can be refused; most uses of
/// the heap are small, and cannot fail without a panic.
pub fn spare_bytes() -> u64 {
    const RESERVE: u64 = 3 << 20;
    let in_pool = frames::free_bytes();
    (bytes_free() + in_pool).saturating_sub(RESERVE).min(in_pool)
}

fn bytes_free() -> u64 {
    let heap = HEAP.0.lock();
    (heap.stats_total_bytes() - heap.stats_alloc_actual()) as u64
}

// SAFETY: the buddy allocator keeps the contract, and is given only memory that nothing else uses.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut heap = self.0.lock();
        loop {
            if let Ok(block) = heap.alloc(layout) {
                return block.as_ptr();
            }
            // A buddy is aligned to its size.
            let size = layout.pad_to_align().size().next_power_of_two().max(GROWTH);
            let (start, size) = if heap.stats_total_bytes() == 0 {
                (&raw mut FIRST as usize, FIRST_SIZE)
            } else if let Some(start) = frames::take(size as u64, size as u64) {
                (start.as_usize(), size)
            } else {
                return ptr::null_mut();
            };
            // SAFETY: this memory is mapped, and was not in use.
            unsafe { heap.init(start, size) };
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller returns a block that `alloc` gave for this layout.
        unsafe { self.0.lock().dealloc(NonNull::new_unchecked(block), layout) }
    }
}
