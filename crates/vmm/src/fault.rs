//! The general-protection fault, which is how a CPU refuses a write to a register.

use bulkhead_emulator::{Stop, state::Exception};

/// The guest's instruction is not allowed, and raises #GP(0).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GpFault;

impl From<GpFault> for Stop {
    fn from(_: GpFault) -> Self {
        Self::Exception(Exception::GENERAL_PROTECTION)
    }
}

#[inline]
pub fn require(condition: bool) -> Result<(), GpFault> {
    bulkhead_types::ensure(condition, GpFault)
}
