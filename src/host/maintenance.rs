//! The machine as the shell and the profiler see it.

use alloc::vec::Vec;

use bulkhead_devices::{Space, Width};
use bulkhead_vmm::host::{Maintenance, MemoryUse};
use page_table_multiarch::MappingFlags;

use super::paging::{self, MIRROR};
use super::{Machine, apic, cpu, frames, heap, ioapic, register, termination};

/// The width of the accesses to a range, if it is mapped with these rights. Device registers want
/// accesses of their own width, so it is the widest that divides the range.
fn width_for(address: u64, length: usize, rights: MappingFlags) -> Option<Width> {
    let range = address..address.checked_add(length as u64)?;
    let widest = if length == 8 { 8 } else { 4 };
    let bytes = 1 << (address | length as u64 | widest).trailing_zeros();
    Width::from_bytes(bytes).filter(|_| paging::allows(range, rights))
}

impl Maintenance for Machine {
    fn read_memory(&self, address: u64, bytes: &mut [u8]) -> Option<()> {
        let width = width_for(address, bytes.len(), MappingFlags::READ)?;
        for (piece, at) in bytes.chunks_mut(width.bytes()).zip((address..).step_by(width.bytes())) {
            // SAFETY: it is mapped, and the scenario lets the operator read anything.
            let value = unsafe { register::read(Space::Mmio, MIRROR + at, width) };
            piece.copy_from_slice(&value.to_le_bytes()[..piece.len()]);
        }
        Some(())
    }

    fn write_memory(&self, address: u64, bytes: &[u8]) -> Option<()> {
        let width = width_for(address, bytes.len(), MappingFlags::WRITE)?;
        for (piece, at) in bytes.chunks(width.bytes()).zip((address..).step_by(width.bytes())) {
            let value = piece.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte));
            // SAFETY: it is mapped, and the scenario has put the whole machine in the operator's
            // hands.
            unsafe { register::write(Space::Mmio, MIRROR + at, width, value) };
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
