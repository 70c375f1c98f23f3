//! Makes every CPU ready for the VMs that the scenario puts on it.

use alloc::string::{String, ToString};
use alloc::{boxed::Box, format, vec::Vec};

use bulkhead_platform::processor::bus_locks::Faults;
use bulkhead_platform::processor::errata::{self, Workaround};
use bulkhead_platform::processor::frequency::{Control, Speed};
use bulkhead_platform::processor::{MsrChange, topology::Group};
use bulkhead_platform::rdt;
use bulkhead_platform::virtualization::{Extension, mitigations::leaks_between_threads};
use bulkhead_scenario::{BusLocks, Frequency, Mitigations, Scenario};
use log::{info, warn};

use crate::cpu::{ThisCpu, local, microcode, msr};
use crate::virt::{Backend, bus_locks};
use crate::{board::Board, smp};

struct Plan {
    /// With the Service VM's CPUs filled in.
    scenario: Scenario,
    apic_ids: &'static [u32],
    backend: Option<&'static Backend>,
    /// The boot CPU's revision.
    microcode: u32,
}

/// Starts the other CPUs. Returns the number of each CPU that is of no use, with the reason.
/// Each of the rest has run `when_ready`.
pub fn all_cpus(
    board: &'static Board,
    scenario: Option<&Scenario>,
    backend: Option<&'static Backend>,
    when_ready: fn(),
) -> Vec<(usize, String)> {
    let mut scenario = scenario.cloned().unwrap_or_default();
    scenario.assign_spare_cpus(board.apic_ids.len());
    bus_locks::choose(scenario.bus_locks());
    let (apic_ids, microcode) = (&board.apic_ids[..], microcode::revision());
    let plan = &*Box::leak(Box::new(Plan { scenario, apic_ids, backend, microcode }));
    plan.report();
    let failed = smp::start(&board.apic_ids, move || plan.this_cpu().map(|()| when_ready()));
    microcode::forget();
    failed
}

/// Makes a change that the CPU can run without. Only the boot CPU warns, for all.
fn try_to(purpose: &str, change: MsrChange) {
    // SAFETY: no change that `bulkhead_platform` prescribes concerns memory or interrupts.
    if !unsafe { msr::try_change(change) } && local::current().index() == 0 {
        warn!("warning: the CPU does not take the setting for {purpose}, in MSR {:#x}", change.msr);
    }
}

impl Plan {
    fn this_cpu(&self) -> Result<(), String> {
        // The boot CPU has had it. A CPU that refuses it may lack what guests are promised.
        if let cpu @ 1.. = local::current().index() {
            microcode::load()?;
            let revision = microcode::revision();
            if revision != self.microcode {
                warn!("warning: CPU {cpu} has microcode {revision:#x}, unlike CPU 0");
            }
        }
        for erratum in errata::of(&ThisCpu) {
            if let Workaround::Change(change) = erratum.workaround {
                try_to(erratum.name, change);
            }
        }
        let must_fault = bus_locks::policy() == BusLocks::Fault;
        if let Some(change) = Faults::offered_by(&ThisCpu).switch(must_fault) {
            try_to("bus locks", change);
        }
        self.set_frequency();
        self.allocate_caches()?;
        let Some(backend) = self.backend else { return Ok(()) };
        backend.common().mitigations.changes().for_each(|change| try_to("mitigations", change));
        backend.enable().map_err(|error| error.to_string())
    }

    fn frequency_control(&self) -> Option<(Frequency, Control)> {
        let policy = self.scenario.hypervisor.frequency.unwrap_or_default();
        (policy != Frequency::Firmware).then_some(policy).zip(Control::of(&ThisCpu))
    }

    fn set_frequency(&self) {
        let Some((policy, control)) = self.frequency_control() else { return };
        // CPUs that share a clock run as fast as the most demanding of them asks.
        let (clock, this) = (Group::clock(&ThisCpu), local::current().apic_id());
        let critical = self.scenario.vms.iter().filter(|vm| vm.is_critical());
        let mut critical =
            critical.flat_map(|vm| &vm.cpus).filter_map(|&cpu| self.apic_ids.get(cpu));
        let is_fixed = policy == Frequency::Nominal || critical.any(|&id| clock.has_both(id, this));
        let speed = if is_fixed { Speed::Fixed } else { Speed::Boosted };
        control.enable().into_iter().for_each(|change| try_to("its frequency", change));
        for change in control.request(&ThisCpu, speed) {
            try_to("its frequency", change);
        }
    }

    fn allocate_caches(&self) -> Result<(), String> {
        let (scenario, cpu) = (&self.scenario, local::current().index());
        let used = scenario.vms_on(cpu).filter_map(|vm| scenario.clos(vm, cpu));
        let used = Vec::from_iter(used.map(|number| number as usize));
        let cpuid =
            rdt::cpuid_with_unannounced_l3(&ThisCpu, |index| msr::try_read(index).is_some());
        let registers = rdt::registers_for(&scenario.classes_of_service(), &used, cpuid);
        let describe = |errors: Vec<_>| Vec::from_iter(errors.iter().map(rdt::Error::to_string));
        for (index, value) in registers.map_err(|errors| describe(errors).join("; "))? {
            // SAFETY: these MSRs only divide caches and bandwidth.
            if !unsafe { msr::try_write(index, value) } {
                return Err(format!(
                    "it refuses {value:#x} in MSR {index:#x}, for cache allocation"
                ));
            }
        }
        Ok(())
    }

    /// Prints its lines of the boot report.
    fn report(&self) {
        let frequency = match self.frequency_control() {
            None => "as firmware left it".into(),
            Some((Frequency::Nominal, control)) => format!("nominal, by {control}"),
            Some((_, control)) => format!("boosted, but nominal for critical VMs, by {control}"),
        };
        info!("frequency: {frequency}; bus locks: {}", self.what_stops_bus_locks());
        if self.scenario.hypervisor.mitigations == Mitigations::Auto {
            self.warn_of_shared_cores();
        }
    }

    fn what_stops_bus_locks(&self) -> &'static str {
        let faults = Faults::offered_by(&ThisCpu);
        let extension = self.backend.map(Backend::extension);
        let exits = extension.is_some_and(|extension| extension.has_bus_lock_exits());
        let exits_first = exits && matches!(extension, Some(Extension::Svm(_)));
        match (bus_locks::policy(), exits) {
            (BusLocks::Allow, _) => "allowed",
            (BusLocks::Fault, _) if faults.is_all() || exits_first => "fault",
            (BusLocks::Fault, true) if !faults.is_empty() => {
                "split ones fault, others are throttled"
            }
            (BusLocks::Fault, false) if !faults.is_empty() => {
                "split ones fault, others are not stopped"
            }
            (_, true) => "throttled",
            (_, false) => "not stopped",
        }
    }

    fn warn_of_shared_cores(&self) {
        let (leaks, vms) = (leaks_between_threads(&ThisCpu), &self.scenario.vms);
        let cpus = Vec::from_iter(vms.iter().map(|vm| &vm.cpus[..]));
        let shared = Group::core(&ThisCpu).first_shared(self.apic_ids, &cpus);
        if let Some([(one, its_cpu), (other, others_cpu)]) = shared.filter(|_| !leaks.is_empty()) {
            warn!(
                "warning: {:?} and {:?} have threads of one core (CPUs {its_cpu} and {others_cpu}), \
                 which leaves open: {}",
                vms[one].name,
                vms[other].name,
                leaks.join(" | ")
            );
        }
    }
}
