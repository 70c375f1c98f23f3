//! The RAM that guests are given. It leaves the pool for good, as [`Frames`].

use alloc::{string::String, vec::Vec};
use core::{arch::asm, ops::Range};

use bulkhead_hal::{EpcPages, Frames, RamAccess, RamPool};
use bulkhead_platform::{GIB, MIB, PAGE};
use bulkhead_types::{HostPhys, ram::Page, ranges::RangeSet};
use spin::Mutex;

use super::{epc::EpcPool, frames, paging::mirrored};

#[derive(Default)]
pub struct GuestRam {
    /// Out of the pool, and waiting for the VM whose `host_address` it is at.
    reserved: Mutex<RangeSet>,
    epc: EpcPool,
}

impl GuestRam {
    /// Keeps a range for the claim that names its address, if it is free.
    pub fn reserve(&self, start: HostPhys, size: u64) {
        let range = start.as_u64()..start.as_u64().saturating_add(size);
        let is_free = frames::pool().claim(range.clone());
        if is_free {
            self.reserved.lock().insert(range);
        }
    }

    fn take_reserved(&self, start: u64, size: u64) -> Option<Range<u64>> {
        let (range, mut reserved) = (start..start.checked_add(size)?, self.reserved.lock());
        if !start.is_multiple_of(PAGE) || !reserved.contains(&range) {
            return None;
        }
        reserved.remove(range.clone());
        Some(range)
    }
}

fn take_highest(size: u64) -> Option<Range<u64>> {
    /// Each alignment with its lowest address. Aligning to a GiB can waste most of one, which only
    /// a large machine can spare.
    const PLACES: [(u64, u64); 3] = [(GIB, 8 * GIB), (2 * MIB, MIB), (PAGE, MIB)];
    let mut pool = frames::pool();
    let mut places = PLACES.into_iter().filter(|&(align, _)| align <= size);
    let range =
        places.find_map(|(align, floor)| pool.free().highest(size, align, floor..u64::MAX))?;
    pool.claim(range.clone()).then_some(range)
}

/// # Safety
/// The range is whole pages that have left the pool for this purpose alone.
unsafe fn as_frames(range: Range<u64>) -> Frames {
    // SAFETY: the mirror has all RAM, and nothing ever returns these pages.
    unsafe { Frames::new(HostPhys::new(range.start), (range.end - range.start) as usize, &Mirror) }
}

impl RamPool for GuestRam {
    fn claim(&self, size: usize, at: Option<HostPhys>) -> Option<Frames> {
        let size = (size as u64).checked_next_multiple_of(PAGE)?;
        let range = match at {
            Some(start) => self.take_reserved(start.as_u64(), size)?,
            None => take_highest(size)?,
        };
        // SAFETY: it has just been taken.
        Some(unsafe { as_frames(range) })
    }

    fn claim_low(&self, limit: Option<usize>, reserve: usize) -> Vec<Frames> {
        let spare = frames::free_bytes().saturating_sub(reserve as u64);
        let mut wanted = limit.map_or(spare, |limit| spare.min(limit as u64)) / PAGE * PAGE;
        let mut pieces = Vec::new();
        loop {
            let lowest = frames::pool().take_lowest(wanted);
            let Some(range) = lowest else { return pieces };
            wanted -= range.end - range.start;
            // SAFETY: it has just been taken.
            pieces.push(unsafe { as_frames(range) });
        }
    }

    fn largest_free(&self) -> usize {
        let pool = frames::pool();
        let sizes = pool.free().iter().map(|free| free.end.saturating_sub(free.start.max(MIB)));
        sizes.max().unwrap_or(0) as usize
    }

    fn claim_epc(&self, size: usize) -> Result<Vec<EpcPages>, String> {
        self.epc.claim(size as u64)
    }
}

/// Bulk writes are instructions, not Rust's copies: the same bytes are shared as atomics, and to the
/// compiler these act as atomic stores do.
struct Mirror;

impl RamAccess for Mirror {
    #[inline]
    unsafe fn page(&self, start: HostPhys) -> &'static Page {
        // SAFETY: it is mapped RAM that holds nothing of the hypervisor's, now or later.
        unsafe { &*mirrored(start).cast() }
    }

    /// The stores bypass the caches. A device that does not snoop could else read what the RAM held
    /// before, and clearing would evict other VMs' lines from a shared cache.
    unsafe fn zero(&self, start: HostPhys, size: usize) {
        if size == 0 {
            return;
        }
        // SAFETY: the range is whole pages of a guest's. The fence orders these stores like others.
        unsafe {
            asm!(
                "2:",
                ".irp word, 0, 1, 2, 3, 4, 5, 6, 7",
                "movnti [{end} + {offset} + \\word * 8], {zero}",
                ".endr",
                "add {offset}, 64",
                "jnz 2b",
                "sfence",
                end = in(reg) mirrored(start + size),
                offset = inout(reg) size.wrapping_neg() => _,
                zero = in(reg) 0u64,
                options(nostack),
            );
        }
    }

    unsafe fn write(&self, start: HostPhys, bytes: &[u8]) {
        // SAFETY: the range is a guest's, so `bytes` lies outside it.
        unsafe {
            asm!("rep movsq", "mov rcx, {tail}", "rep movsb", tail = in(reg) bytes.len() % 8,
                inout("rdi") mirrored(start) => _, inout("rsi") bytes.as_ptr() => _,
                inout("rcx") bytes.len() / 8 => _, options(nostack, preserves_flags));
        }
    }
}
