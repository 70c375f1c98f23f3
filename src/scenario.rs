//! Finds the scenario among the boot modules, and checks it against this machine.

use alloc::{boxed::Box, string::String, vec::Vec};

use bulkhead_scenario::{DecodeError, Flag, MAGIC, Scenario, VmKind, decode, validate};
use bulkhead_types::HostPhys;

use crate::{board::Board, causes::Causes, memory::modules::Module};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("none of the {0} boot modules is a compiled scenario: `bulkhead image` makes one")]
    Missing(usize),
    #[error("boot modules {0:?} and {1:?} are both scenarios")]
    Several(String, String),
    #[error("boot module {0:?}: {1}")]
    Invalid(String, DecodeError),
}

pub fn find(modules: &[Module]) -> Result<Scenario, Error> {
    let mut scenarios = modules.iter().filter(|m| m.bytes.starts_with(&MAGIC));
    let module = scenarios.next().ok_or(Error::Missing(modules.len()))?;
    if let Some(other) = scenarios.next() {
        return Err(Error::Several(other.string.clone(), module.string.clone()));
    }
    let invalid = |error| Error::Invalid(module.string.clone(), error);
    let mut scenario = decode(module.bytes).map_err(invalid)?;
    if scenario.vms.iter().any(|vm| vm.has(Flag::LapicPassthrough)) {
        scenario.hypervisor.x2apic.get_or_insert(true);
    }
    Ok(scenario)
}

/// Gives the Service VM its CPUs, keeps the RAM at each `host_address` from whatever is claimed
/// first, and notes every reason why the scenario cannot run here. A CPU that failed to start is
/// such a reason only if the scenario asks for it.
pub fn fit(
    mut scenario: Scenario,
    board: &Board,
    failed_cpus: Vec<(usize, String)>,
    causes: &mut Causes,
) -> &'static Scenario {
    let is_needed = |cpu| cpu == 0 || scenario.vms_on(cpu).next().is_some();
    let (needed, spare): (Vec<_>, Vec<_>) = failed_cpus.iter().partition(|f| is_needed(f.0));
    causes.extend(needed.iter().map(|(_, reason)| reason));
    // Without a MADT the number of CPUs is unknown, and that has been noted.
    let cpus = Some(board.apic_ids.len()).filter(|_| board.acpi.errors.is_empty());
    scenario.assign_spare_cpus(board.apic_ids.len());
    for (cpu, reason) in spare {
        log::warn!("warning: {reason}; it is not used");
        if let Some(service) = scenario.vms.iter_mut().find(|vm| vm.kind == VmKind::Service) {
            service.cpus.retain(|other| other != cpu);
        }
    }

    let ram = Vec::from_iter(board.ram.iter().map(|ram| ram.start.as_u64()..ram.end.as_u64()));
    for problem in validate(&scenario, &bulkhead_scenario::Machine { cpus, ram: &ram }) {
        if problem.is_error() {
            causes.add(format_args!("scenario: {problem}"));
        } else {
            log::warn!("warning: scenario: {problem}");
        }
    }
    for vm in &scenario.vms {
        if let Some(start) = vm.host_address {
            board.guest_ram.reserve(HostPhys::new(start), vm.memory_bytes());
        }
    }
    Box::leak(Box::new(scenario))
}
