//! Makes every CPU ready for the VMs that the scenario puts on it.

use alloc::string::{String, ToString};
use alloc::{format, vec::Vec};

use bulkhead_platform::rdt;
use bulkhead_scenario::Scenario;

use crate::cpu::{cpuid, msr};
use crate::{board::Board, causes::Causes, smp, virt::Backend};

/// Starts the other CPUs. Returns the number of each CPU that is of no use, with the reason.
/// Each of the rest has run `when_ready`.
pub fn all_cpus(
    board: &'static Board,
    scenario: Option<&Scenario>,
    backend: Option<&'static Backend>,
    when_ready: fn(),
    causes: &mut Causes,
) -> Vec<(usize, String)> {
    let with_classes = scenario.filter(|scenario| can_allocate(scenario, causes)).cloned();
    smp::start(&board.apic_ids, move || {
        with_classes.iter().try_for_each(allocate)?;
        backend.map_or(Ok(()), Backend::enable).map_err(|error| error.to_string())?;
        when_ready();
        Ok(())
    })
}

/// Whether this CPU can divide its caches and memory bandwidth as the scenario says.
fn can_allocate(scenario: &Scenario, causes: &mut Causes) -> bool {
    let registers = rdt::registers(&scenario.classes_of_service(), cpuid);
    registers.map_err(|errors| causes.extend(errors)).is_ok()
}

/// Gives this CPU the scenario's classes of service.
fn allocate(scenario: &Scenario) -> Result<(), String> {
    let registers = rdt::registers(&scenario.classes_of_service(), cpuid);
    for (index, value) in registers.map_err(|errors| errors[0].to_string())? {
        // SAFETY: these MSRs only divide caches and bandwidth.
        if !unsafe { msr::try_write(index, value) } {
            return Err(format!("it refuses {value:#x} in MSR {index:#x}, for cache allocation"));
        }
    }
    Ok(())
}
