//! A gigabyte of RAM, of which only the pages that are touched exist.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_hal::{Frames, PageSize, RamAccess, RamPool, TableFormat, TableLayout};
use bulkhead_mm::Memory;
use bulkhead_types::ram::{Page, write_page};
use bulkhead_types::{HostPhys, PAGE_SIZE};

use super::tables::HeapTables;

pub const RAM: usize = 1 << 30;

#[derive(Default)]
pub struct Pages(Mutex<BTreeMap<usize, &'static Page>>);

impl Pages {
    pub fn get(&self, address: HostPhys) -> &'static Page {
        let blank = || &*Box::leak(Box::new([const { AtomicU64::new(0) }; PAGE_SIZE / 8]));
        self.0.lock().unwrap().entry(address.as_usize() / PAGE_SIZE).or_insert_with(blank)
    }
}

impl RamAccess for Pages {
    unsafe fn page(&self, start: HostPhys) -> &'static Page {
        self.get(start)
    }

    unsafe fn zero(&self, start: HostPhys, size: usize) {
        let first = start.as_usize() / PAGE_SIZE;
        for (_, page) in self.0.lock().unwrap().range(first..first + size / PAGE_SIZE) {
            page.iter().for_each(|word| word.store(0, Relaxed));
        }
    }

    unsafe fn write(&self, mut start: HostPhys, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let offset = start.as_usize() % PAGE_SIZE;
            let (head, rest) = bytes.split_at(bytes.len().min(PAGE_SIZE - offset));
            write_page(self.get(start), offset, head);
            (start, bytes) = (start + head.len(), rest);
        }
    }
}

struct Pool {
    pages: &'static Pages,
    /// The Service VM's RAM is below this range, and other VMs' above it.
    free: Mutex<std::ops::Range<usize>>,
}

impl Pool {
    fn frames(&self, start: HostPhys, size: usize) -> Frames {
        // SAFETY: these pages are not real memory, and are reached only as atomics.
        unsafe { Frames::new(start, size, self.pages) }
    }
}

impl RamPool for Pool {
    /// A test that names addresses keeps them apart itself.
    fn claim(&self, size: usize, at: Option<HostPhys>) -> Option<Frames> {
        if let Some(start) = at {
            return Some(self.frames(start, size));
        }
        let free = &mut *self.free.lock().unwrap();
        free.end = free.end.checked_sub(size).filter(|&start| start >= free.start)?;
        Some(self.frames(free.end.into(), size))
    }

    fn claim_low(&self, limit: Option<usize>, reserve: usize) -> Vec<Frames> {
        let free = &mut *self.free.lock().unwrap();
        free.start = limit.unwrap_or(usize::MAX).min(free.end - reserve) & !(PAGE_SIZE - 1);
        vec![self.frames(HostPhys::new(0), free.start)]
    }

    fn largest_free(&self) -> usize {
        self.free.lock().unwrap().len()
    }
}

pub fn memory() -> (&'static Memory, &'static Pages) {
    memory_with(TableFormat::Ept)
}

pub fn memory_with(format: TableFormat) -> (&'static Memory, &'static Pages) {
    let pages = &*Box::leak(Box::default());
    let pool = Box::leak(Box::new(Pool { pages, free: Mutex::new(0..RAM) }));
    let layout =
        TableLayout { format, largest_page: PageSize::Size2M, largest_code_page: PageSize::Size2M };
    (Memory::new::<HeapTables>(pool, layout), pages)
}
