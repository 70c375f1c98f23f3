//! Exits, counted by reason.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::arch::Exit;

/// The names of the reasons, by the numbers that [`Exit::reason`] gives.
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

impl Exit {
    #[inline(always)]
    pub fn reason(&self) -> usize {
        match self {
            Self::Cpuid => 0,
            Self::PortRead { .. } => 1,
            Self::PortWrite { .. } => 2,
            Self::MsrRead => 3,
            Self::MsrWrite => 4,
            Self::NestedFault { .. } => 5,
            Self::Hypercall | Self::Undefined => 6,
            Self::Halt => 7,
            Self::HostInterrupt | Self::HostNmi => 8,
            Self::Window | Self::Spurious => 9,
            Self::ApicEoi(_) | Self::ApicWrite(_) => 10,
            Self::SetXcr | Self::CacheFlush | Self::Emulate | Self::TaskSwitch { .. } => 11,
            Self::Exception(_) | Self::DebugTrap(_) | Self::Breakpoint => 12,
            Self::MachineCheck | Self::TripleFault | Self::Failed { .. } => 13,
        }
    }
}

#[derive(Default)]
pub struct ExitCounts([AtomicU64; REASONS.len()]);

impl ExitCounts {
    /// Only the vCPU's own CPU counts, so this needs no locked instruction.
    #[inline(always)]
    pub(super) fn count(&self, exit: Exit) {
        let counter = &self.0[exit.reason()];
        counter.store(counter.load(Relaxed) + 1, Relaxed);
    }

    /// The count for the reason at this place in [`REASONS`].
    pub fn get(&self, reason: usize) -> u64 {
        self.0[reason].load(Relaxed)
    }
}
