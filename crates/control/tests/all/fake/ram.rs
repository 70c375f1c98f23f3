//! A gigabyte of RAM, of which only the pages that are touched exist.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_hal::{
    EpcAccess, EpcPages, Frames, PageSize, RamAccess, RamPool, TableFormat, TableLayout,
};
use bulkhead_mm::Memory;
use bulkhead_types::ram::{Page, write_page};
use bulkhead_types::{HostPhys, PAGE_SIZE};

use super::tables::HeapTables;

pub const RAM: usize = 1 << 30;

#[derive(Default)]
pub struct Pages {
    ram: Mutex<BTreeMap<usize, &'static Page>>,
    /// The pages of the EPC that are in use, each with its enclave's control page unless it is one.
    pub enclaves: Mutex<BTreeMap<HostPhys, Option<HostPhys>>>,
}

impl Pages {
    pub fn get(&self, address: HostPhys) -> &'static Page {
        let blank = || &*Box::leak(Box::new([const { AtomicU64::new(0) }; PAGE_SIZE / 8]));
        self.ram.lock().unwrap().entry(address.as_usize() / PAGE_SIZE).or_insert_with(blank)
    }
}

impl RamAccess for Pages {
    unsafe fn page(&self, start: HostPhys) -> &'static Page {
        self.get(start)
    }

    unsafe fn zero(&self, start: HostPhys, size: usize) {
        let first = start.as_usize() / PAGE_SIZE;
        for (_, page) in self.ram.lock().unwrap().range(first..first + size / PAGE_SIZE) {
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

impl EpcAccess for Pages {
    unsafe fn remove(&self, page: HostPhys) -> bool {
        let enclaves = &mut *self.enclaves.lock().unwrap();
        let has_children = enclaves.values().any(|&control| control == Some(page));
        if !has_children {
            enclaves.remove(&page);
        }
        !has_children
    }
}

/// Takes so many bytes of an EPC.
type TakeEpc = Box<dyn FnMut(u64) -> Result<Vec<Range<u64>>, String> + Send>;

thread_local! {
    static NEXT_EPC: Cell<Option<TakeEpc>> = const { Cell::new(None) };
}

/// Gives an EPC to the next board that this thread makes.
pub fn install_epc(take: TakeEpc) {
    NEXT_EPC.set(Some(take));
}

struct Pool {
    epc: Option<Mutex<TakeEpc>>,
    pages: &'static Pages,
    /// The Service VM's RAM is below this range, and other VMs' above it.
    free: Mutex<Range<usize>>,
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

    fn claim_epc(&self, size: usize) -> Result<Vec<EpcPages>, String> {
        let pieces = self.epc.as_ref().ok_or("there is none")?.lock().unwrap()(size as u64)?;
        // SAFETY: these pages are not real memory, and nothing reads or writes them.
        let pages = |piece: Range<u64>| unsafe {
            EpcPages::new(HostPhys::new(piece.start)..HostPhys::new(piece.end), self.pages)
        };
        Ok(pieces.into_iter().map(pages).collect())
    }
}

pub fn memory() -> (&'static Memory, &'static Pages) {
    memory_with(TableFormat::Ept)
}

pub fn memory_with(format: TableFormat) -> (&'static Memory, &'static Pages) {
    let pages = &*Box::leak(Box::default());
    let epc = NEXT_EPC.take().map(Mutex::new);
    let pool = Box::leak(Box::new(Pool { epc, pages, free: Mutex::new(0..RAM) }));
    let layout =
        TableLayout { format, largest_page: PageSize::Size2M, largest_code_page: PageSize::Size2M };
    (Memory::new::<HeapTables>(pool, layout), pages)
}
