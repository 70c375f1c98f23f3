//! Takes the machine's memory over from the boot loader.
//!
//! Afterwards all that the hypervisor has lies at the top of RAM, or just under 4 GiB for its
//! image and stacks, and the low addresses are free for the Service VM.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use bulkhead_platform::memory_map::MemoryMap;
use bulkhead_platform::multiboot::BootInfo;
use bulkhead_platform::{MIB, PAGE};

use super::cpu::{BLOCK_SIZE, MAX_CPUS};
use super::ram::Module;
use super::{Causes, frames, image, paging, smp, termination};

/// Room for the most CPUs. Their number is in ACPI's tables, which take page tables to read.
const BLOCKS_SIZE: u64 = MAX_CPUS as u64 * BLOCK_SIZE;
const TOO_LITTLE: &str = "the machine has too little RAM below 4 GiB for the hypervisor itself";

pub struct Memory {
    pub map: MemoryMap,
    pub modules: Vec<Module>,
    blocks: Range<u64>,
}

impl Memory {
    pub fn take_over(info: &BootInfo, causes: &mut Causes) -> Self {
        let map = info.memory_map();
        frames::init(info.free_ram(image::whole()));
        let blocks = frames::take(BLOCKS_SIZE, 2 * MIB).map(|start| start..start + BLOCKS_SIZE);
        let blocks = blocks.filter(|blocks| paging::init(&map, blocks.clone()).is_ok());
        let blocks = blocks.unwrap_or_else(|| termination::fail([TOO_LITTLE]));

        let misplaced = info.misplaced_modules(image::whole());
        // Modules that all begin a page share none.
        let whole_pages = (info.modules.iter()).all(|module| module.range.start % PAGE == 0);
        let adopt = |module| match misplaced.iter().any(|error| error.is_about(module)) {
            true => None,
            // SAFETY: it lies in RAM of its own, which `free_ram` left out of the pool.
            false => Some(unsafe { Module::adopt(module, whole_pages) }),
        };
        // The highest first, so that each leaves room for the next.
        let mut by_address: Vec<_> = info.modules.iter().collect();
        by_address.sort_unstable_by_key(|module| module.range.start);
        let modules = by_address.into_iter().rev().filter_map(adopt).collect();
        causes.extend(&misplaced);
        Self { map, modules, blocks }
    }

    /// Keeps a block for each CPU but this one, and frees the rest of the room.
    pub fn provide_for(&self, cpus: usize) {
        let first = self.blocks.end - (cpus as u64 - 1) * BLOCK_SIZE;
        if paging::map_blocks(self.blocks.clone(), first..self.blocks.end).is_err() {
            termination::fail([TOO_LITTLE]);
        }
        // SAFETY: no CPU will have these.
        unsafe { frames::free(self.blocks.start, first - self.blocks.start) };
        smp::NEXT_BLOCK.store(first, SeqCst);
    }
}
