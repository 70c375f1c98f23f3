//! Frames for vCPUs and for the hypervisor's own page tables, and an account of the memory that the hypervisor keeps.

use alloc::alloc::{Layout, alloc_zeroed, dealloc};

use bulkhead_hal::{OutOfFrames, PagingHandler};
use bulkhead_platform::PAGE;
use bulkhead_types::HostPhys;
use memory_addr::{PhysAddr, VirtAddr};

use super::{frames, heap, image, table_frames};

/// Contiguous zeroed pages, which [`frames::free`] takes back.
pub fn allocate(bytes: u64) -> Result<HostPhys, OutOfFrames> {
    if heap::spare_bytes() < bytes {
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
    image.end - image.start + frames::taken_bytes()
        - table_frames::bytes_in_use()
        - table_frames::bytes_free()
}

/// Gives the hypervisor's own page tables their frames.
pub struct HeapFrames;

fn layout(frames: usize) -> Layout {
    let size = (frames * PAGE as usize).next_power_of_two();
    Layout::from_size_align(size, size.max(PAGE as usize)).expect("tables are small")
}

impl PagingHandler for HeapFrames {
    fn alloc_frames(frames: usize, align: usize) -> Option<PhysAddr> {
        let layout = Some(layout(frames)).filter(|layout| layout.align() >= align)?;
        // SAFETY: the size is not zero.
        let block = core::ptr::NonNull::new(unsafe { alloc_zeroed(layout) })?;
        Some((block.as_ptr() as usize).into())
    }

    fn dealloc_frames(address: PhysAddr, frames: usize) {
        let layout = layout(frames);
        // SAFETY: a page table frees only the frames that it was given. No safe crate can name
        // this type.
        unsafe { dealloc(address.as_usize() as *mut u8, layout) };
    }

    fn phys_to_virt(address: PhysAddr) -> VirtAddr {
        address.as_usize().into()
    }
}
