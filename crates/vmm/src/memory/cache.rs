//! A vCPU's software TLB, through which the hypervisor reads and writes its guest's RAM.
//!
//! It takes no lock on a hit. It is emptied together with the hardware's TLB, so a page that has
//! left the guest is out of the hypervisor's reach on that guest's behalf just as soon.

use alloc::sync::Arc;
use core::cell::Cell;

use bulkhead_emulator::{Ram, read_page, write_page};

use super::GuestMemory;
use crate::{
    address::{PAGE_SIZE, Page},
    arch::Rights,
    host::Host,
};

const ENTRIES: usize = 256;

/// A page with its number. No address has the number of an empty entry.
type Entry = Cell<(u64, Option<&'static Page>)>;
type Entries = [Entry; ENTRIES];

const EMPTY: (u64, Option<&Page>) = (u64::MAX, None);

pub struct PageCache {
    host: &'static dyn Host,
    memory: Arc<GuestMemory>,
    address_bits: u8,
    readable: Entries,
    writable: Entries,
}

impl PageCache {
    pub fn new(host: &'static dyn Host, memory: Arc<GuestMemory>, address_bits: u8) -> Self {
        let empty = || [const { Cell::new(EMPTY) }; ENTRIES];
        Self { host, memory, address_bits, readable: empty(), writable: empty() }
    }

    pub fn memory(&self) -> &GuestMemory {
        &self.memory
    }

    pub fn switch_to(&mut self, memory: Arc<GuestMemory>) {
        self.memory = memory;
        self.clear();
    }

    pub fn clear(&self) {
        self.readable.iter().chain(&self.writable).for_each(|entry| entry.set(EMPTY));
    }

    #[inline]
    fn find(&self, entries: &Entries, address: u64, rights: Rights) -> Option<&'static Page> {
        let number = address / PAGE_SIZE as u64;
        let entry = &entries[number as usize % ENTRIES];
        match entry.get() {
            (cached, page) if cached == number => page,
            _ => self.fill(entry, address, rights),
        }
    }

    #[cold]
    fn fill(&self, entry: &Entry, address: u64, rights: Rights) -> Option<&'static Page> {
        let page = self.memory.page(self.host, address, rights)?;
        entry.set((address / PAGE_SIZE as u64, Some(page)));
        Some(page)
    }

    /// Fills `bytes` from guest RAM, or gives `None` if any of them is not RAM.
    #[inline]
    pub fn read(&self, mut address: u64, mut bytes: &mut [u8]) -> Option<()> {
        while !bytes.is_empty() {
            let (offset, size) = piece(address, bytes.len());
            let (head, rest) = bytes.split_at_mut(size);
            read_page(self.page(address)?, offset, head);
            (address, bytes) = (address + size as u64, rest);
        }
        Some(())
    }

    /// Whether all of a range is RAM that the guest may write.
    #[inline]
    pub fn is_writable(&self, address: u64, size: usize) -> bool {
        let Some(last) = address.checked_add(size.saturating_sub(1) as u64) else {
            return false;
        };
        let page = PAGE_SIZE as u64;
        (address / page..last / page + 1).all(|number| self.writable_page(number * page).is_some())
    }

    /// Writes to guest RAM. If the guest could not write all the bytes, none is written.
    #[inline(always)]
    pub fn write(&self, address: u64, bytes: &[u8]) -> Option<()> {
        let (offset, size) = piece(address, bytes.len());
        if size < bytes.len() || bytes.is_empty() {
            return self.write_across_pages(address, bytes);
        }
        write_page(self.writable_page(address)?, offset, bytes);
        Some(())
    }

    fn write_across_pages(&self, mut address: u64, mut bytes: &[u8]) -> Option<()> {
        if !bytes.is_empty() && !self.is_writable(address, bytes.len()) {
            return None;
        }
        while !bytes.is_empty() {
            let (offset, size) = piece(address, bytes.len());
            let (head, rest) = bytes.split_at(size);
            write_page(self.writable_page(address)?, offset, head);
            (address, bytes) = (address + size as u64, rest);
        }
        Some(())
    }
}

/// The offset of `address` in its page, and how many of `size` bytes from there lie in that page.
#[inline]
fn piece(address: u64, size: usize) -> (usize, usize) {
    let offset = address as usize % PAGE_SIZE;
    (offset, size.min(PAGE_SIZE - offset))
}

impl Ram for PageCache {
    #[inline]
    fn page(&self, address: u64) -> Option<&Page> {
        self.find(&self.readable, address, Rights::READ)
    }

    #[inline]
    fn writable_page(&self, address: u64) -> Option<&Page> {
        self.find(&self.writable, address, Rights::WRITE)
    }

    #[inline]
    fn address_bits(&self) -> u8 {
        self.address_bits
    }
}
