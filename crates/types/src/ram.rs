//! Guest RAM, which other vCPUs and devices change at any time.
//!
//! It is seen as atomic words, so that no race is undefined behaviour, and an access that lies
//! inside one word is indivisible, as on a real CPU.

use core::sync::atomic::{
    AtomicU64,
    Ordering::{AcqRel, Acquire, Release},
};

pub use crate::PAGE_SIZE;

pub const WORD: usize = size_of::<u64>();

pub type Page = [AtomicU64; PAGE_SIZE / WORD];

/// A guest's physical address space.
pub trait Ram {
    /// The page that holds `address`, if that is RAM.
    fn page(&self, address: u64) -> Option<&Page>;
    /// The same, if the guest may also write to it.
    fn writable_page(&self, address: u64) -> Option<&Page>;
    /// The width of a physical address that the guest is told, from 32 to 52.
    fn address_bits(&self) -> u8;
    /// Whether the CPU sets the accessed bit of PAE PDPTEs. The manuals reserve it.
    fn has_accessed_pdptes(&self) -> bool {
        false
    }
}

/// Fills `bytes` from `offset` on. Offsets wrap around within the page.
pub fn read_page(page: &Page, mut offset: usize, mut bytes: &mut [u8]) {
    while !bytes.is_empty() {
        let start = offset % WORD;
        let (part, rest) = bytes.split_at_mut(bytes.len().min(WORD - start));
        let value = word(page, offset as u64).load(Acquire).to_le_bytes();
        part.copy_from_slice(&value[start..start + part.len()]);
        offset += part.len();
        bytes = rest;
    }
}

/// Writes `bytes` from `offset` on. Offsets wrap around within the page.
#[inline]
pub fn write_page(page: &Page, offset: usize, bytes: &[u8]) {
    match bytes.try_into() {
        Ok(whole) if offset.is_multiple_of(WORD) => {
            word(page, offset as u64).store(u64::from_le_bytes(whole), Release)
        }
        _ => write_in_parts(page, offset, bytes),
    }
}

#[inline(never)]
fn write_in_parts(page: &Page, mut offset: usize, mut bytes: &[u8]) {
    while !bytes.is_empty() {
        let start = offset % WORD;
        let (part, rest) = bytes.split_at(bytes.len().min(WORD - start));
        let target = word(page, offset as u64);
        if let Ok(whole) = part.try_into() {
            target.store(u64::from_le_bytes(whole), Release);
        } else {
            target.update(AcqRel, Acquire, |old| {
                let mut value = old.to_le_bytes();
                value[start..start + part.len()].copy_from_slice(part);
                u64::from_le_bytes(value)
            });
        }
        offset += part.len();
        bytes = rest;
    }
}

/// The word of `page` that holds `address`.
#[inline]
pub fn word(page: &Page, address: u64) -> &AtomicU64 {
    &page[page_offset(address) / WORD]
}

#[inline]
pub fn page_offset(address: u64) -> usize {
    address as usize % PAGE_SIZE
}

/// How many bytes from `address` on lie in its page.
#[inline]
pub fn page_room(address: u64) -> usize {
    PAGE_SIZE - page_offset(address)
}
