//! Rules for who runs where, and with which part of the caches.

use alloc::{format, string::String};

use super::{Machine, Report, placed};
use crate::{Flag, MAX_CPUS, Scenario, Vm, VmKind};

pub fn check(scenario: &Scenario, machine: &Machine, report: &mut Report) {
    let count = machine.cpus.unwrap_or(MAX_CPUS).min(MAX_CPUS);
    let way_out = match (1..count).chain([0]).find(|&cpu| scenario.vms_on(cpu).next().is_none()) {
        Some(free) => format!("CPU {free} is free"),
        None => String::from("no CPU is free: take one from another VM, or set share_cpus = true"),
    };
    for (index, (at, vm)) in placed("vm", &scenario.vms).enumerate() {
        let name = &vm.name;
        let gets_spare = vm.kind == VmKind::Service && !scenario.spare_cpus(vm, count).is_empty();
        if vm.cpus.is_empty() && !gets_spare {
            report.error(format!("{at}.cpus"), format!("{name:?} has no CPU")).help(&way_out);
        }
        for (position, (place, &cpu)) in placed(format!("{at}.cpus"), &vm.cpus).enumerate() {
            let excludes = |other: &&Vm| {
                other.cpus.contains(&cpu) && !(other.shares_cpus() && vm.shares_cpus())
            };
            if cpu >= count {
                let owner =
                    if machine.cpus == Some(count) { "the board has" } else { "Bulkhead supports" };
                let needs = format!("{name:?} needs {} CPUs", cpu.saturating_add(1));
                report
                    .error(place, format!("CPU {cpu} does not exist: {needs}, and {owner} {count}"))
                    .help(&way_out);
            } else if vm.cpus[..position].contains(&cpu) {
                report.error(place, format!("{name:?} lists CPU {cpu} twice")).help("remove one");
            } else if let Some(other) = scenario.vms[..index].iter().find(excludes) {
                let cause = format!("CPU {cpu} is given to both {:?} and {name:?}", other.name);
                let unwilling = if other.shares_cpus() || vm.is_critical() { vm } else { other };
                report.error(place, cause).because(why_not_shared(unwilling)).help(&way_out);
            } else if cpu == 0 && vm.has(Flag::RealTime) {
                report
                    .error(place, format!("the real-time VM {name:?} cannot use CPU 0"))
                    .because("it is kept free for the hypervisor's own work, such as the console")
                    .help(&way_out);
            }
        }
        if vm.share_cpus == Some(true) && vm.is_critical() {
            report
                .error(format!("{at}.share_cpus"), why_not_shared(vm))
                .help("remove `share_cpus`");
        }
        report.bound(&at, "weight", vm.weight, [1, 128]);
        cache(&at, vm, report);
    }
}

fn why_not_shared(vm: &Vm) -> String {
    let trait_ = match (vm.has(Flag::RealTime), vm.is_critical()) {
        (true, _) => "is real-time",
        (false, true) => "has a high severity",
        (false, false) => "does not have share_cpus = true",
    };
    format!("{:?} {trait_}, so it cannot share a CPU", vm.name)
}

fn cache(at: &str, vm: &Vm, report: &mut Report) {
    for (index, (at, entry)) in placed(format!("{at}.cache"), &vm.cache).enumerate() {
        report.bound(&at, "bandwidth", entry.bandwidth, [10, 100]);
        for (key, mask) in [("l2_mask", entry.l2_mask), ("l3_mask", entry.l3_mask)] {
            let is_one_run = |mask: u32| {
                mask != 0 && (mask >> mask.trailing_zeros()).trailing_ones() == mask.count_ones()
            };
            if let Some(mask) = mask.filter(|&mask| !is_one_run(mask)) {
                report
                    .error(format!("{at}.{key}"), format!("{mask:#x} is not one run of cache ways"))
                    .help("set one or more adjacent bits, such as 0x0f0");
            }
        }
        let is_foreign = |cpu: &&usize| !vm.cpus.is_empty() && !vm.cpus.contains(cpu);
        if let Some(cpu) = entry.cpus.iter().find(is_foreign) {
            report
                .error(format!("{at}.cpus"), format!("{:?} does not run on CPU {cpu}", vm.name))
                .help(format!("choose among {:?}", vm.cpus));
        }
        let repeats = |&cpu: &usize| {
            entry.covers(cpu) && vm.cache[..index].iter().any(|other| other.covers(cpu))
        };
        if let Some(cpu) = (0..MAX_CPUS).find(repeats) {
            report
                .error(at, format!("{:?} has two cache allocations for CPU {cpu}", vm.name))
                .help("list each CPU in the `cpus` of one [[vm.cache]] only");
        }
    }
}
