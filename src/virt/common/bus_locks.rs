//! What the scenario wants done about bus locks. It is the same on every CPU.

use bulkhead_scenario::BusLocks;
use spin::Once;

static POLICY: Once<BusLocks> = Once::new();

/// Call it before any vCPU is made.
pub fn choose(policy: BusLocks) {
    POLICY.call_once(|| policy);
}

pub fn policy() -> BusLocks {
    POLICY.get().copied().unwrap_or_default()
}
