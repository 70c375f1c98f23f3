//! The boot modules, which hold the scenario and guests' images.

use alloc::string::String;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_platform::memory_map::ADDRESS_LIMIT;
use bulkhead_platform::{PAGE, multiboot};
use bulkhead_types::HostPhys;
use bulkhead_types::ranges::{round_in, round_out};

use super::{frames, paging};
use crate::cpu::tsc;

/// TSC ticks spent on moving guests' images.
static MOVING_TICKS: AtomicU64 = AtomicU64::new(0);

pub fn moving_ticks() -> u64 {
    MOVING_TICKS.load(Relaxed)
}

pub struct Module {
    pub string: String,
    pub bytes: &'static [u8],
    /// The whole pages that are its alone.
    pages: Range<u64>,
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
        let mirrored = |address| paging::mirrored(HostPhys::new(address));
        let round = if whole_pages { round_out } else { round_in };
        let mut pages = round(range.clone(), PAGE);
        if let Some(home) = home {
            let began = tsc::now();
            // SAFETY: both ranges are ours alone.
            unsafe { mirrored(home).copy_from(mirrored(range.start), length as usize) };
            MOVING_TICKS.fetch_add(tsc::now() - began, Relaxed);
            frames::pool().release(pages);
            pages = round_out(home..home + length, PAGE);
        }
        let start = mirrored(home.unwrap_or(range.start));
        // SAFETY: these bytes stay out of the pool until `release`.
        let bytes = unsafe { core::slice::from_raw_parts(start, length as usize) };
        Self { string, bytes, pages }
    }

    /// Gives its RAM back.
    ///
    /// # Safety
    /// Nothing keeps a reference to its bytes.
    pub unsafe fn release(self) {
        frames::pool().release(self.pages);
    }
}
