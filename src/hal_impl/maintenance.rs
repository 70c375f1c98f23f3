//! The machine as the shell and the profiler see it.

use alloc::boxed::Box;

use bulkhead_hal::{HostAccess, Maintenance, MemoryUse};
use bulkhead_scenario::Hypervisor;
use bulkhead_types::{HostPhys, Space, Width};
use page_table_multiarch::MappingFlags;

use crate::board::{Board, termination};
use crate::cpu::{io, local, msr};
use crate::irq::{apic, ioapic};
use crate::memory::{frames, heap, kept, paging, table_frames};

/// The width of the accesses to a range, if it is mapped with these rights. Device registers want
/// accesses of their own width, so it is the widest that divides the range.
fn width_for(address: HostPhys, length: usize, rights: MappingFlags) -> Option<Width> {
    let widest = if length == 8 { 8 } else { 4 };
    let bytes = 1 << (address.as_usize() | length | widest).trailing_zeros();
    Width::from_bytes(bytes).filter(|_| paging::allows(address, length as u64, rights))
}

/// The scenario has put the whole machine in the operator's hands.
pub struct WholeMachine(());

impl WholeMachine {
    pub fn if_allowed(settings: &Hypervisor) -> Option<&'static dyn HostAccess> {
        if settings.shell_host_access { Some(&Self(())) } else { None }
    }
}

impl HostAccess for WholeMachine {
    fn read_memory(&self, address: HostPhys, bytes: &mut [u8]) -> Option<()> {
        let width = width_for(address, bytes.len(), MappingFlags::READ)?;
        let places = (paging::mirrored(address) as u64..).step_by(width.bytes());
        for (piece, at) in bytes.chunks_mut(width.bytes()).zip(places) {
            // SAFETY: it is mapped, and the operator answers for the effect.
            let value = unsafe { io::read(Space::Mmio, at, width) };
            piece.copy_from_slice(&value.to_le_bytes()[..piece.len()]);
        }
        Some(())
    }

    fn write_memory(&self, address: HostPhys, bytes: &[u8]) -> Option<()> {
        let width = width_for(address, bytes.len(), MappingFlags::WRITE)?;
        let places = (paging::mirrored(address) as u64..).step_by(width.bytes());
        for (piece, at) in bytes.chunks(width.bytes()).zip(places) {
            let value = piece.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte));
            // SAFETY: it is mapped, and the operator answers for the effect.
            unsafe { io::write(Space::Mmio, at, width, value) };
        }
        Some(())
    }

    fn write_msr(&self, index: u32, value: u64) -> Option<()> {
        // SAFETY: the operator answers for the effect.
        unsafe { msr::try_write(index, value) }.then_some(())
    }
}

impl Maintenance for Board {
    fn memory_use(&self) -> MemoryUse {
        MemoryUse {
            kept: kept::bytes(),
            heap: heap::bytes_in_use() + table_frames::bytes_in_use(),
            free: frames::free_bytes() + table_frames::bytes_free(),
        }
    }

    fn interrupt_count(&self, index: usize, vector: u8) -> u32 {
        local::get(index).map_or(0, |cpu| cpu.interrupts.count(vector))
    }

    fn ioapic_entries(&self) -> Box<dyn Iterator<Item = (u32, u64)>> {
        let entry = |gsi| Some((gsi, ioapic::read(gsi)?));
        Box::new(ioapic::lines().filter_map(entry))
    }

    fn arm_counter_interrupt(&self, armed: bool) {
        apic::arm_counter_interrupt(armed);
    }

    fn reboot(&self) -> ! {
        termination::reboot()
    }
}
