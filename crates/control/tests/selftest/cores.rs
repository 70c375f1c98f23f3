//! Which CPUs the checks get.

use bulkhead_control::selftest::{CoreKind, Plan, Survey};
use bulkhead_platform::virtualization::Cpu;
use bulkhead_processors::*;
use bulkhead_scenario::{Flag, MAX_VMS, Vm};

use crate::rig::{Guest, PASS, check, plan, run};

pub fn kind(processor: &Processor) -> Option<CoreKind> {
    Some(CoreKind::of(|leaf, subleaf| processor.cpuid(leaf, subleaf)))
}

/// As on a CPU with Zen 5 and Zen 5c cores, by the APM's definition of the leaf.
fn mixed_zen(core_type: u32, ranking: u32) -> Processor {
    ZEN_5.with_leaf(0x8000_0026, 0, |values| {
        values[EAX] |= 1 << 30;
        values[EBX] |= core_type << 28 | ranking << 16;
    })
}

/// An E-core of another generation than Alder Lake's.
pub fn later_e_core() -> Processor {
    ALDER_LAKE_E_CORE.with_leaf(0x1a, 0, |values| values[EAX] += 1)
}

fn real_time() -> Vm {
    Vm { flags: vec![Flag::RealTime, Flag::LapicPassthrough], ..check("real-time", 1) }
}

fn placement(plan: &Plan) -> Vec<String> {
    plan.scenario.vms.iter().map(|vm| format!("{} {:?}", vm.name, vm.cpus)).collect()
}

#[test]
fn every_check_runs_on_each_kind_of_core_and_has_its_own_figures() {
    let intel = [ALDER_LAKE_P_CORE, ALDER_LAKE_P_CORE, ALDER_LAKE_E_CORE, ALDER_LAKE_E_CORE];
    let amd = [mixed_zen(0, 1), mixed_zen(0, 2), mixed_zen(1, 0), mixed_zen(1, 0)];
    for cores in [intel, amd] {
        let plan = plan([check("cost", 1), real_time()], &cores.each_ref().map(kind), true);
        let ending = run(plan, Survey::default(), |name| match name {
            "cost" => Guest::Exits("figure CPUID: 900\n1 checks passed, 0 failed\n", 0),
            "cost-2" => Guest::Exits("figure CPUID: 1400\n1 checks passed, 0 failed\n", 0),
            "real-time-2" => Guest::Exits("FAILED late\n", 1),
            _ => PASS,
        });
        ending.shows("Check cost real-time P-core ok ok E-core ok FAIL");
        ending.shows("Cycles CPUID P-core 900 E-core 1400 FAIL real-time on E-core, CPU 3: late");
        assert_eq!(ending.announcements[2], "self-test: cost on E-core, CPU 2");
    }
}

#[test]
fn a_leaf_beyond_the_last_names_no_kind() {
    let echo = SKYLAKE.with_leaf(0x1a, 0, |values| values[EAX] = 0x4000_0001);
    let echo = echo.with_leaf(0x8000_0026, 0, |values| *values = [u32::MAX; 4]);
    assert_eq!(kind(&echo), Some(CoreKind::default()));
    assert_eq!(kind(&ZEN_4), Some(CoreKind::default()));
}

#[test]
fn cpu_0_runs_a_check_only_when_no_other_can() {
    let checks = [check("one", 1), check("wide", 2), real_time()];
    let [big, small] = [&ALDER_LAKE_P_CORE, &ALDER_LAKE_E_CORE].map(kind);
    let on = |cores: &[_], can_lend_apic| placement(&plan(checks.clone(), cores, can_lend_apic));
    assert_eq!(on(&[big; 4], true), ["one [1]", "wide [2, 3]", "real-time [3]"]);
    assert_eq!(on(&[big; 2], true), ["one [1]", "wide [0, 1]", "real-time [1]"]);
    assert_eq!(on(&[big; 2], false), ["one [1]", "wide [0, 1]"]);
    assert_eq!(on(&[big], true), ["one [0]"]);
    assert_eq!(
        on(&[big, small], true),
        ["one [0]", "wide [0, 1]", "one-2 [1]", "wide-2 [0, 1]", "real-time-2 [1]"]
    );
}

#[test]
fn checks_for_which_there_is_no_vm_left_are_skipped_by_name() {
    let cores = [ALDER_LAKE_P_CORE, ALDER_LAKE_P_CORE, ALDER_LAKE_E_CORE, later_e_core()];
    let checks = Vec::from_iter((0..11).map(|number| check(&format!("c{number}"), 1)));
    let plan = plan(checks, &cores.each_ref().map(kind), true);
    assert_eq!(plan.scenario.vms.len(), MAX_VMS);
    let ending = run(plan, Survey::default(), |_| PASS);
    ending.shows(&format!("E-core2 {}skip Skipped c10: there is no room", "ok ".repeat(10)));
    ending.shows("PASSED: 32 checks hold, and 1 cannot run here");
}
