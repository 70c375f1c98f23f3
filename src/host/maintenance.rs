//! The machine as the shell and the profiler see it.

use alloc::vec::Vec;
use core::ops::Range;

use bulkhead_vmm::host::{Maintenance, MemoryUse};
use page_table_multiarch::MappingFlags;

use super::paging::{self, MIRROR};
use super::{Machine, apic, cpu, frames, heap, ioapic, termination};

/// Device registers want accesses of their own width, so use the widest that divides the range.
/// Gives each piece's pointer, and its place in the caller's bytes.
fn pieces(
    address: u64,
    length: usize,
    rights: MappingFlags,
) -> Option<impl Iterator<Item = (u64, Range<usize>)>> {
    let range = address..address.checked_add(length as u64)?;
    let widest = if length == 8 { 8 } else { 4 };
    let width = 1 << (address | length as u64 | widest).trailing_zeros();
    let piece = move |start: usize| (MIRROR + address + start as u64, start..start + width);
    paging::allows(range, rights).then(|| (0..length).step_by(width).map(piece))
}

impl Maintenance for Machine {
    fn read_memory(&self, address: u64, bytes: &mut [u8]) -> Option<()> {
        for (pointer, place) in pieces(address, bytes.len(), MappingFlags::READ)? {
            // SAFETY: it is mapped and aligned, and the scenario lets the operator read anything.
            let value = unsafe {
                match place.len() {
                    1 => (pointer as *const u8).read_volatile().into(),
                    2 => (pointer as *const u16).read_volatile().into(),
                    4 => (pointer as *const u32).read_volatile().into(),
                    _ => (pointer as *const u64).read_volatile(),
                }
            };
            bytes[place.clone()].copy_from_slice(&value.to_le_bytes()[..place.len()]);
        }
        Some(())
    }

    fn write_memory(&self, address: u64, bytes: &[u8]) -> Option<()> {
        for (pointer, place) in pieces(address, bytes.len(), MappingFlags::WRITE)? {
            let piece = bytes[place.clone()].iter();
            let value = piece.rfold(0, |value, &byte| value << 8 | u64::from(byte));
            // SAFETY: it is mapped and aligned, and the scenario has put the whole machine in the
            // operator's hands.
            unsafe {
                match place.len() {
                    1 => (pointer as *mut u8).write_volatile(value as u8),
                    2 => (pointer as *mut u16).write_volatile(value as u16),
                    4 => (pointer as *mut u32).write_volatile(value as u32),
                    _ => (pointer as *mut u64).write_volatile(value),
                }
            }
        }
        Some(())
    }

    fn memory_use(&self) -> MemoryUse {
        let free = frames::pool().free().total_bytes();
        MemoryUse { kept: frames::kept_bytes(), heap: heap::bytes_in_use(), free }
    }

    fn interrupt_count(&self, index: usize, vector: u8) -> u32 {
        cpu::get(index).map_or(0, |cpu| cpu.inbox.count(vector))
    }

    fn ioapic_entries(&self) -> Vec<(u32, u64)> {
        let entry = |gsi| Some((gsi, ioapic::read(gsi)?));
        ioapic::lines().filter_map(entry).collect()
    }

    fn arm_counter_interrupt(&self, armed: bool) {
        apic::arm_counter_interrupt(armed);
    }

    fn reboot(&self) -> ! {
        termination::reboot()
    }
}
