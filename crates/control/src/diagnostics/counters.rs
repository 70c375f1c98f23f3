//! The profiler's lists of MSR operations, which may name only the core's own performance counters.

use bulkhead_abi::Errno;
use bulkhead_abi::profiling::{MsrAction, MsrOperation};
use bulkhead_hal::{CounterMsr, Host};
use bulkhead_types::ensure;
use bulkhead_types::msr::{IA32_FIXED_CTR_CTRL, PERF_EVENT_SELECTORS};

/// The AnyThread bits of an MSR. They count the other hyper-thread too, which may be a private VM's.
fn any_thread_bits(msr: u32) -> u64 {
    match msr {
        IA32_FIXED_CTR_CTRL => 0x4444_4444,
        _ if PERF_EVENT_SELECTORS.contains(&msr) => 1 << 21,
        _ => 0,
    }
}

pub fn check_operations(operations: &[MsrOperation]) -> Result<(), Errno> {
    for operation in operations {
        let is_counter = CounterMsr::new(operation.msr).is_some();
        let is_allowed = match MsrAction::try_from(operation.action)? {
            MsrAction::None => true,
            MsrAction::Write => is_counter && operation.value & any_thread_bits(operation.msr) == 0,
            _ => is_counter,
        };
        ensure(is_allowed, Errno::NotPermitted)?;
    }
    Ok(())
}

/// Performs checked operations on this CPU, and leaves what was read in them. An MSR that the CPU
/// lacks reads as zero.
pub fn perform(host: &dyn Host, operations: &mut [MsrOperation]) {
    for MsrOperation { msr, value, action, .. } in operations {
        let Some(counter) = CounterMsr::new(*msr) else { continue };
        match MsrAction::try_from(*action) {
            Ok(MsrAction::Write) => host.write_counter(counter, *value),
            Ok(MsrAction::Read) => *value = host.read_msr(*msr).unwrap_or(0),
            Ok(MsrAction::ReadAndClear) => {
                *value = host.read_msr(*msr).unwrap_or(0);
                host.write_counter(counter, 0);
            }
            _ => {}
        }
    }
}
