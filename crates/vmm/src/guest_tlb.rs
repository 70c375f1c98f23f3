//! A vCPU's software TLB, through which the hypervisor reads and writes its guest's RAM.
//!
//! It takes no lock on a hit. It is emptied together with the hardware's TLB, so a page that has
//! left the guest is out of the hypervisor's reach on that guest's behalf just as soon.

use alloc::sync::Arc;
use core::cell::Cell;

use bulkhead_abi::Errno;
use bulkhead_hal::{Capabilities, Permissions};
use bulkhead_mm::{AddressSpace, Mapping, World};
use bulkhead_types::ram::{Page, Ram, read_page, write_page};
use bulkhead_types::{GuestPhys, PAGE_SIZE};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const ENTRIES: usize = 256;

/// A page with its number. No address has the number of an empty entry.
type Entry = Cell<(usize, Option<&'static Page>)>;
type Entries = [Entry; ENTRIES];

const EMPTY: (usize, Option<&Page>) = (usize::MAX, None);

pub struct GuestTlb {
    memory: Arc<AddressSpace>,
    world: World,
    address_bits: u8,
    has_accessed_pdptes: bool,
    readable: Entries,
    writable: Entries,
}

impl GuestTlb {
    pub fn new(memory: Arc<AddressSpace>, address_bits: u8, cpu: Capabilities) -> Self {
        let has_accessed_pdptes = cpu.contains(Capabilities::ACCESSED_PDPTES);
        let empty = || [const { Cell::new(EMPTY) }; ENTRIES];
        Self {
            memory,
            world: World::Normal,
            address_bits,
            has_accessed_pdptes,
            readable: empty(),
            writable: empty(),
        }
    }

    pub(crate) fn switch_to(&mut self, world: World) {
        self.world = world;
        self.clear();
    }

    pub(crate) fn clear(&self) {
        self.readable.iter().chain(&self.writable).for_each(|entry| entry.set(EMPTY));
    }

    /// What the page table says now.
    pub(crate) fn lookup(&self, address: GuestPhys) -> Option<Mapping> {
        self.memory.lookup(self.world, address)
    }

    #[inline]
    fn find(&self, address: GuestPhys, access: Permissions) -> Option<&'static Page> {
        let entries = if access == Permissions::WRITE { &self.writable } else { &self.readable };
        let number = address.as_usize() / PAGE_SIZE;
        let entry = &entries[number % ENTRIES];
        match entry.get() {
            (cached, page) if cached == number => page,
            _ => self.fill(entry, address, access),
        }
    }

    #[cold]
    fn fill(
        &self,
        entry: &Entry,
        address: GuestPhys,
        access: Permissions,
    ) -> Option<&'static Page> {
        let page = self.memory.page(self.world, address, access)?;
        entry.set((address.as_usize() / PAGE_SIZE, Some(page)));
        Some(page)
    }

    /// Fills `bytes` from guest RAM, or gives `None` if any of them is not RAM.
    #[inline]
    pub fn read(&self, mut address: GuestPhys, mut bytes: &mut [u8]) -> Option<()> {
        while !bytes.is_empty() {
            let (offset, size) = piece(address, bytes.len());
            let (head, rest) = bytes.split_at_mut(size);
            read_page(self.find(address, Permissions::READ)?, offset, head);
            (address, bytes) = (address + size, rest);
        }
        Some(())
    }

    /// Whether all of a range is RAM that the guest may write.
    #[inline]
    pub fn is_writable(&self, address: GuestPhys, size: usize) -> bool {
        let Some(last) = address.as_usize().checked_add(size.saturating_sub(1)) else {
            return false;
        };
        let mut numbers = address.as_usize() / PAGE_SIZE..last / PAGE_SIZE + 1;
        numbers.all(|number| self.find((number * PAGE_SIZE).into(), Permissions::WRITE).is_some())
    }

    /// Writes to guest RAM. If the guest could not write all the bytes, none is written.
    #[inline(always)]
    pub fn write(&self, address: GuestPhys, bytes: &[u8]) -> Option<()> {
        let (offset, size) = piece(address, bytes.len());
        if size < bytes.len() || bytes.is_empty() {
            return self.write_across_pages(address, bytes);
        }
        write_page(self.find(address, Permissions::WRITE)?, offset, bytes);
        Some(())
    }

    fn write_across_pages(&self, mut address: GuestPhys, mut bytes: &[u8]) -> Option<()> {
        if !bytes.is_empty() && !self.is_writable(address, bytes.len()) {
            return None;
        }
        while !bytes.is_empty() {
            let (offset, size) = piece(address, bytes.len());
            let (head, rest) = bytes.split_at(size);
            write_page(self.find(address, Permissions::WRITE)?, offset, head);
            (address, bytes) = (address + size, rest);
        }
        Some(())
    }

    /// Copies a hypercall's structure, so that it cannot change after it is checked.
    pub fn copy_from_guest<T: FromBytes + IntoBytes>(
        &self,
        address: GuestPhys,
    ) -> Result<T, Errno> {
        let mut value = T::new_zeroed();
        self.read(address, value.as_mut_bytes()).ok_or(Errno::Fault)?;
        Ok(value)
    }

    /// Writes a hypercall's answer, whole or not at all.
    #[inline(always)]
    pub fn copy_to_guest<T: IntoBytes + Immutable + ?Sized>(
        &self,
        address: GuestPhys,
        value: &T,
    ) -> Result<(), Errno> {
        self.write(address, value.as_bytes()).ok_or(Errno::Fault)
    }
}

/// The offset of `address` in its page, and how many of `size` bytes from there lie in that page.
#[inline]
fn piece(address: GuestPhys, size: usize) -> (usize, usize) {
    let offset = address.as_usize() % PAGE_SIZE;
    (offset, size.min(PAGE_SIZE - offset))
}

impl Ram for GuestTlb {
    #[inline]
    fn page(&self, address: u64) -> Option<&Page> {
        self.find(GuestPhys::new(address), Permissions::READ)
    }

    #[inline]
    fn writable_page(&self, address: u64) -> Option<&Page> {
        self.find(GuestPhys::new(address), Permissions::WRITE)
    }

    #[inline]
    fn address_bits(&self) -> u8 {
        self.address_bits
    }

    fn has_accessed_pdptes(&self) -> bool {
        self.has_accessed_pdptes
    }
}
