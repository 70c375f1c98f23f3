//! What only the shell and the profiler ask of the machine.

use alloc::boxed::Box;

use bulkhead_types::HostPhys;

/// In bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct MemoryUse {
    /// All that the hypervisor has, beyond guests' RAM, images and page tables.
    pub kept: u64,
    /// What is allocated on the heap, and page tables.
    pub heap: u64,
    /// What belongs to nobody.
    pub free: u64,
}

pub trait Maintenance: Sync {
    fn memory_use(&self) -> MemoryUse;
    /// How often a vector has interrupted a CPU. It wraps.
    fn interrupt_count(&self, cpu: usize, vector: u8) -> u32;
    /// Each line of the physical IOAPICs, with its redirection entry, which is read when it is asked for.
    fn ioapic_entries(&self) -> Box<dyn Iterator<Item = (u32, u64)>>;
    /// Lets this CPU's performance counters raise their vector once, or forbids that.
    fn arm_counter_interrupt(&self, armed: bool);
    /// Ends the run and resets the machine.
    fn reboot(&self) -> !;
}

/// All of the machine's memory and MSRs, which defeats isolation and memory safety alike. One of
/// these exists only if the scenario says `shell_host_access = true`, and only the shell has it.
pub trait HostAccess: Sync {
    /// Gives `None` if part of the range is not mapped.
    fn read_memory(&self, address: HostPhys, bytes: &mut [u8]) -> Option<()>;
    /// Gives `None` if part of the range is not mapped for writing.
    fn write_memory(&self, address: HostPhys, bytes: &[u8]) -> Option<()>;
    /// Writes an MSR of this CPU, or gives `None` if that faults.
    fn write_msr(&self, msr: u32, value: u64) -> Option<()>;
}
