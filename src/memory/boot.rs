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
use bulkhead_scenario::MAX_CPUS;
use bulkhead_types::HostPhys;

use super::{frames, image, modules::Module, paging};
use crate::causes::Causes;
use crate::cpu::local::{BLOCK_SIZE, NEXT_BLOCK};

/// Room for the most CPUs. Their number is in ACPI's tables, which take page tables to read.
const BLOCKS_SIZE: u64 = MAX_CPUS as u64 * BLOCK_SIZE;

#[derive(Debug, thiserror::Error)]
#[error("the machine has too little RAM below 4 GiB for the hypervisor itself")]
pub struct TooLittleRam;

pub struct BootMemory {
    pub map: MemoryMap,
    pub modules: Vec<Module>,
    blocks: Range<u64>,
}

impl BootMemory {
    pub fn take_over(info: &BootInfo, causes: &mut Causes) -> Result<Self, TooLittleRam> {
        let map = info.memory_map();
        frames::init(info.free_ram(image::whole()));
        let start = frames::take(BLOCKS_SIZE, 2 * MIB).ok_or(TooLittleRam)?.as_u64();
        let blocks = start..start + BLOCKS_SIZE;
        paging::init(&map, blocks.clone()).map_err(|_| TooLittleRam)?;

        let misplaced = info.misplaced_modules(image::whole());
        // Modules that all begin a page share none.
        let whole_pages = (info.modules.iter()).all(|module| module.range.start % PAGE == 0);
        // The highest first, so that each leaves room for the next.
        let mut by_address: Vec<_> = info.modules.iter().collect();
        by_address.sort_unstable_by_key(|module| module.range.start);
        by_address.retain(|module| !misplaced.iter().any(|error| error.is_about(module)));
        // SAFETY: each lies in RAM of its own, which `free_ram` left out of the pool.
        let adopt = |module| unsafe { Module::adopt(module, whole_pages) };
        let modules = by_address.into_iter().rev().map(adopt).collect();
        causes.extend(&misplaced);
        Ok(Self { map, modules, blocks })
    }

    /// Keeps a block for each CPU but this one, and frees the rest of the room.
    pub fn provide_for(&self, cpus: usize) -> Result<(), TooLittleRam> {
        let first = self.blocks.end - (cpus as u64 - 1) * BLOCK_SIZE;
        paging::map_blocks(self.blocks.clone(), first..self.blocks.end)
            .map_err(|_| TooLittleRam)?;
        // SAFETY: no CPU will have these.
        unsafe { frames::free(HostPhys::new(self.blocks.start), first - self.blocks.start) };
        NEXT_BLOCK.store(first, SeqCst);
        Ok(())
    }
}
