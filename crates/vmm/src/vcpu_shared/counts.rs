//! VM exits, counted by reason.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_hal::Exit;

/// The names of the reasons, by the numbers that [`reason_of`] gives.
pub const REASONS: [&str; 14] = [
    "cpuid",
    "port-read",
    "port-write",
    "msr-read",
    "msr-write",
    "mmio",
    "hypercall",
    "halt",
    "interrupt",
    "window",
    "apic",
    "instruction",
    "exception",
    "failure",
];

#[inline(always)]
pub fn reason_of(exit: Exit) -> usize {
    match exit {
        Exit::Cpuid => 0,
        Exit::PortRead { .. } => 1,
        Exit::PortWrite { .. } => 2,
        Exit::MsrRead => 3,
        Exit::MsrWrite => 4,
        Exit::NestedFault { .. } => 5,
        Exit::Hypercall | Exit::Undefined => 6,
        Exit::Halt => 7,
        Exit::HostInterrupt | Exit::HostNmi => 8,
        Exit::InterruptWindow | Exit::Spurious => 9,
        Exit::ApicEoi(_) | Exit::ApicWrite(_) => 10,
        Exit::Xsetbv
        | Exit::CacheFlush
        | Exit::BusLock
        | Exit::Emulate
        | Exit::TaskSwitch { .. } => 11,
        Exit::Exception(_) | Exit::DebugTrap(_) | Exit::Breakpoint => 12,
        Exit::MachineCheck | Exit::TripleFault | Exit::Failed { .. } => 13,
    }
}

#[derive(Default)]
pub struct ExitCounts([AtomicU64; REASONS.len()]);

impl ExitCounts {
    /// Only the vCPU's own CPU counts, so this needs no locked instruction.
    #[inline(always)]
    pub(crate) fn count(&self, exit: Exit) {
        let counter = &self.0[reason_of(exit)];
        counter.store(counter.load(Relaxed) + 1, Relaxed);
    }

    /// The count for the reason at this place in [`REASONS`].
    pub fn get(&self, reason: usize) -> u64 {
        self.0[reason].load(Relaxed)
    }
}
