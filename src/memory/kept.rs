//! Frames for page tables and vCPUs, and an account of the memory that the hypervisor keeps.

use alloc::alloc::{Layout, alloc_zeroed, dealloc};
use core::arch::asm;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU64, fence};

use bulkhead_hal::{OutOfFrames, PagingHandler, TableMemory};
use bulkhead_platform::{MIB, PAGE};
use bulkhead_types::HostPhys;
use memory_addr::{PhysAddr, VirtAddr};

use super::{frames, heap, image};

/// What guests' tables and vCPUs may not take. A guest chooses how many of those it asks for, and
/// can be refused; most other uses of the heap are small, and cannot fail without a panic.
const RESERVE: u64 = 3 * MIB;

/// How many of the heap's bytes are guests' tables.
static GUEST_TABLES: AtomicU64 = AtomicU64::new(0);

fn can_spare(bytes: u64) -> bool {
    heap::bytes_free() + frames::free_bytes() >= RESERVE + bytes
}

/// Contiguous zeroed pages, which [`frames::free`] takes back.
pub fn allocate(bytes: u64) -> Result<HostPhys, OutOfFrames> {
    if !can_spare(bytes) {
        return Err(OutOfFrames);
    }
    let start = frames::take(bytes, PAGE).ok_or(OutOfFrames)?;
    // SAFETY: the pages are mapped, and nobody else has them.
    unsafe { (start.as_usize() as *mut u8).write_bytes(0, bytes.next_multiple_of(PAGE) as usize) };
    Ok(start)
}

/// All the RAM that the hypervisor has, beyond guests' images and page tables.
pub fn bytes() -> u64 {
    let image = image::whole();
    image.end - image.start + frames::taken_bytes() - GUEST_TABLES.load(Relaxed)
}

/// Gives page tables their frames from the heap, which copes better than the pool with many small
/// blocks that come and go.
pub struct HeapFrames<const FOR_GUESTS: bool>;

/// For nested and IOMMU tables.
pub type TableFrames = HeapFrames<true>;

fn layout(frames: usize) -> Layout {
    let size = (frames * PAGE as usize).next_power_of_two();
    Layout::from_size_align(size, size.max(PAGE as usize)).expect("tables are small")
}

impl<const FOR_GUESTS: bool> PagingHandler for HeapFrames<FOR_GUESTS> {
    fn alloc_frames(frames: usize, align: usize) -> Option<PhysAddr> {
        let layout = Some(layout(frames)).filter(|layout| layout.align() >= align)?;
        if FOR_GUESTS && !can_spare(layout.size() as u64) {
            return None;
        }
        // SAFETY: the size is not zero.
        let block = core::ptr::NonNull::new(unsafe { alloc_zeroed(layout) })?;
        if FOR_GUESTS {
            GUEST_TABLES.fetch_add(layout.size() as u64, Relaxed);
        }
        Some((block.as_ptr() as usize).into())
    }

    fn dealloc_frames(address: PhysAddr, frames: usize) {
        let layout = layout(frames);
        if FOR_GUESTS {
            GUEST_TABLES.fetch_sub(layout.size() as u64, Relaxed);
        }
        // SAFETY: a page table frees only the frames that it was given. No safe crate can name
        // this type.
        unsafe { dealloc(address.as_usize() as *mut u8, layout) };
    }

    fn phys_to_virt(address: PhysAddr) -> VirtAddr {
        address.as_usize().into()
    }
}

// SAFETY: a frame is a zeroed block of the heap, which is identity-mapped.
unsafe impl TableMemory for TableFrames {
    fn write_back(entries: &[AtomicU64]) {
        const WORDS_IN_LINE: usize = 8;
        // Unless the first entry starts a line, the last may lie in one more.
        for entry in entries.iter().step_by(WORDS_IN_LINE).chain(entries.last()) {
            // SAFETY: flushing a line of valid memory changes nothing that Rust can see.
            unsafe { asm!("clflush [{}]", in(reg) entry, options(nostack)) };
        }
        fence(SeqCst);
    }
}
