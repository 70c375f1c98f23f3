//! Fits the self-test's checks to the cores of this machine.
//!
//! The tool describes the checks as a scenario. Each VM is a check, but one named `CHECK_PART` runs
//! beside `CHECK`, on the same CPUs. Only the number of a VM's CPUs counts. Every kind of core gets
//! a copy of each check. The copies share CPUs even if they are real-time, which no valid scenario
//! allows, so they must run one after another.

use alloc::{format, string::String, vec::Vec};
use core::ops::Range;

use bulkhead_scenario::{Flag, MAX_VMS, Scenario, Vm};

use super::cores::CoreKind;

pub struct Plan {
    pub scenario: Scenario,
    /// The name of each kind of core.
    pub(super) kinds: Vec<String>,
    /// All checks of the first kind, then all of the next.
    pub(super) trials: Vec<Trial>,
}

/// One check on one kind of core.
pub(super) struct Trial {
    pub check: String,
    pub kind: usize,
    /// Its VMs' places in the scenario, or why it cannot run here.
    pub vms: Result<Range<usize>, &'static str>,
}

impl Plan {
    /// `cores` has the kind of each CPU that can run guests.
    pub fn new(checks: &Scenario, cores: &[Option<CoreKind>], can_lend_apic: bool) -> Self {
        let mut kinds = Vec::new();
        for &kind in cores.iter().flatten() {
            if !kinds.contains(&kind) {
                kinds.push(kind);
            }
        }
        let scenario = Scenario { vms: Vec::new(), ..checks.clone() };
        let mut plan = Self { scenario, kinds: names_of(&kinds), trials: Vec::new() };
        for (index, &kind) in kinds.iter().enumerate() {
            let checks = checks.vms.chunk_by(|one, next| check_of(one) == check_of(next));
            for (turn, vms) in checks.enumerate() {
                let cpus = choose_cpus(&vms[0], preferred_cpus(cores, kind, turn), can_lend_apic);
                let check = check_of(&vms[0]).into();
                let vms = cpus.and_then(|cpus| plan.add(vms, index, &cpus));
                plan.trials.push(Trial { check, kind: index, vms });
            }
        }
        plan
    }

    fn add(
        &mut self,
        vms: &[Vm],
        kind: usize,
        cpus: &[usize],
    ) -> Result<Range<usize>, &'static str> {
        let all = &mut self.scenario.vms;
        let places = all.len()..all.len() + vms.len();
        if places.end > MAX_VMS {
            return Err("there is no room for another VM");
        }
        for vm in vms {
            let name =
                if kind == 0 { vm.name.clone() } else { format!("{}-{}", vm.name, kind + 1) };
            all.push(Vm { name, cpus: cpus.into(), ..vm.clone() });
        }
        Ok(places)
    }
}

fn check_of(vm: &Vm) -> &str {
    vm.name.split_once('_').map_or(&vm.name, |(check, _)| check)
}

fn names_of(kinds: &[CoreKind]) -> Vec<String> {
    let name = |(index, kind): (usize, &CoreKind)| match kinds[..index]
        .iter()
        .filter(|earlier| earlier.name() == kind.name())
        .count()
    {
        0 => kind.name().into(),
        namesakes => format!("{}{}", kind.name(), namesakes + 1),
    };
    kinds.iter().enumerate().map(name).collect()
}

/// Every usable CPU, beginning with one of this kind. The CPUs of a kind take turns, so that more of
/// them are tried and a stuck one costs few checks. CPU 0 comes last if it can, since it times the rest.
fn preferred_cpus(cores: &[Option<CoreKind>], kind: CoreKind, turn: usize) -> Vec<usize> {
    let others = (1..cores.len()).filter(|&cpu| cores[cpu].is_some());
    let (mut cpus, foreign): (Vec<_>, Vec<_>) = others.partition(|&cpu| cores[cpu] == Some(kind));
    if cpus.is_empty() {
        return [0].into_iter().chain(foreign).collect();
    }
    let first = turn % cpus.len();
    cpus.rotate_left(first);
    cpus.into_iter().chain(foreign).chain([0]).collect()
}

fn choose_cpus(
    vm: &Vm,
    mut cpus: Vec<usize>,
    can_lend_apic: bool,
) -> Result<Vec<usize>, &'static str> {
    if cpus.len() < vm.cpus.len() || (vm.has(Flag::RealTime) && cpus[0] == 0) {
        return Err("it needs another CPU");
    }
    if vm.has(Flag::LapicPassthrough) && !can_lend_apic {
        return Err("it needs x2APIC");
    }
    cpus.truncate(vm.cpus.len());
    // A first vCPU spins with interrupts off while it waits for the others. Under a KVM that has one
    // CPU in Bochs, only CPU 0's timer then lets them run (`MASKED_HOST_INTERRUPTS`).
    cpus.sort_by_key(|&cpu| cpu != 0);
    Ok(cpus)
}
