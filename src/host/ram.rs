//! The RAM of guests, and the boot modules that hold their images.

use alloc::{boxed::Box, string::String, vec::Vec};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_platform::memory_map::ADDRESS_LIMIT;
use bulkhead_platform::multiboot;
use bulkhead_platform::ranges::{RangeSet, round_in, round_out};
use bulkhead_platform::{GIB, MIB, PAGE};
use bulkhead_vmm::address::Page;
use spin::{Mutex, RwLock};

use super::paging::MIRROR;
use super::{clock, frames};

const CHUNK: u64 = 2 * MIB;

/// TSC ticks spent on moving guests' images.
static MOVING_TICKS: AtomicU64 = AtomicU64::new(0);

pub fn moving_ticks() -> u64 {
    MOVING_TICKS.load(Relaxed)
}

pub struct Module {
    pub string: String,
    pub bytes: &'static [u8],
}

impl Module {
    /// Moves a module as high as it can go, out of the Service VM's way.
    ///
    /// # Safety
    /// The module lies in RAM that is its alone, and not in the pool of frames. With `whole_pages`,
    /// so does the rest of its last page.
    pub unsafe fn adopt(module: &multiboot::Module, whole_pages: bool) -> Self {
        let multiboot::Module { range, string } = module.clone();
        let length = range.end - range.start;
        let higher = |pool: &mut bulkhead_platform::frames::FramePool| {
            let pages = length.next_multiple_of(PAGE);
            let home = pool.free().highest(pages, PAGE, range.end..ADDRESS_LIMIT)?;
            pool.claim(home.clone()).then_some(home.start)
        };
        let home = higher(&mut frames::pool());
        let mirrored = |address| (MIRROR + address) as *mut u8;
        if let Some(home) = home {
            let began = clock::now();
            // SAFETY: both ranges are ours alone.
            unsafe { mirrored(home).copy_from(mirrored(range.start), length as usize) };
            MOVING_TICKS.fetch_add(clock::now() - began, Relaxed);
            let round = if whole_pages { round_out } else { round_in };
            frames::pool().release(round(range.clone(), PAGE));
        }
        let start = mirrored(home.unwrap_or(range.start));
        // SAFETY: these bytes stay out of the pool for good.
        let bytes = unsafe { core::slice::from_raw_parts(start, length as usize) };
        Self { string, bytes }
    }
}

/// The RAM that has been given to guests. It never comes back.
pub struct GuestRam {
    /// Out of the pool, and waiting for the VM whose `host_address` it is at.
    promised: Mutex<RangeSet>,
    claimed: RwLock<RangeSet>,
    /// A bit for each chunk that is wholly claimed, so that exits need not take the lock.
    whole_chunks: Box<[AtomicU64]>,
}

impl GuestRam {
    pub fn new(top_of_ram: u64) -> Self {
        let words = 0..top_of_ram.div_ceil(64 * CHUNK);
        Self {
            promised: Mutex::default(),
            claimed: RwLock::default(),
            whole_chunks: words.map(|_| AtomicU64::new(0)).collect(),
        }
    }

    /// Keeps a range for [`claim_at`](Self::claim_at), if it is free.
    pub fn promise(&self, range: Range<u64>) {
        let is_free = frames::pool().claim(range.clone());
        if is_free {
            self.promised.lock().insert(range);
        }
    }

    /// Takes RAM that was promised, if it was.
    pub fn claim_at(&self, start: u64, size: u64) -> Option<u64> {
        let (range, mut promised) = (start..start.checked_add(size)?, self.promised.lock());
        promised.contains(&range).then(|| {
            promised.remove(range.clone());
            self.record(range);
            start
        })
    }

    /// Takes RAM as high as it fits. The error is the largest piece that is free.
    pub fn claim(&self, size: u64) -> Result<u64, u64> {
        /// Aligning to a GiB can waste most of one, which only a large machine can spare.
        const PLACES: [(u64, u64); 3] = [(GIB, 8 * GIB), (CHUNK, MIB), (PAGE, MIB)];
        let mut pool = frames::pool();
        let range = (PLACES.iter().filter(|(align, _)| *align <= size.max(PAGE)))
            .find_map(|&(align, floor)| pool.free().highest(size, align, floor..u64::MAX));
        let Some(range) = range.filter(|range| pool.claim(range.clone())) else {
            let room = pool.free().iter().map(|free| free.end.saturating_sub(free.start.max(MIB)));
            return Err(room.max().unwrap_or(0));
        };
        drop(pool);
        self.record(round_out(range.clone(), PAGE));
        Ok(range.start)
    }

    /// The lowest free RAM, up to `limit` bytes, and leaving `reserve` bytes.
    pub fn claim_low(&self, limit: u64, reserve: u64) -> Vec<Range<u64>> {
        let spare = frames::pool().free().total_bytes().saturating_sub(reserve);
        let mut wanted = limit.min(spare) / PAGE * PAGE;
        let mut ranges = Vec::new();
        loop {
            let lowest = frames::pool().take_lowest(wanted);
            let Some(range) = lowest else { return ranges };
            wanted -= range.end - range.start;
            self.record(range.clone());
            ranges.push(range);
        }
    }

    fn record(&self, range: Range<u64>) {
        self.claimed.write().insert(range.clone());
        for chunk in range.start.div_ceil(CHUNK)..range.end / CHUNK {
            self.whole_chunks[chunk as usize / 64].fetch_or(1 << (chunk % 64), Relaxed);
        }
    }

    #[inline]
    pub fn page(&self, address: u64) -> Option<&'static Page> {
        let (chunk, start) = (address / CHUNK, address & !(PAGE - 1));
        let word = self.whole_chunks.get(chunk as usize / 64)?.load(Relaxed);
        let claimed = word & 1 << (chunk % 64) != 0 || self.has(start, PAGE as usize);
        // SAFETY: it is mapped RAM that holds nothing of the hypervisor's, now or later.
        claimed.then(|| unsafe { &*((MIRROR + start) as *const Page) })
    }

    pub fn zero(&self, start: u64, size: usize) {
        // SAFETY: `bytes` has checked the range.
        unsafe { self.bytes(start, size).write_bytes(0, size) };
    }

    pub fn copy_to(&self, start: u64, source: &[u8]) {
        let size = source.len();
        // SAFETY: `bytes` has checked the range.
        unsafe { self.bytes(start, size).copy_from(source.as_ptr(), size) };
    }

    fn bytes(&self, start: u64, size: usize) -> *mut u8 {
        let is_claimed = size == 0 || self.has(start, size);
        assert!(is_claimed, "{size:#x} bytes at {start:#x} are no guest's");
        (MIRROR | start) as *mut u8
    }

    #[cold]
    fn has(&self, start: u64, size: usize) -> bool {
        let end = start.checked_add(size as u64);
        end.is_some_and(|end| self.claimed.read().contains(&(start..end)))
    }
}
