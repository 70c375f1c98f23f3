use bulkhead_platform::processor::bus_locks::Faults;
use bulkhead_platform::processor::errata::{self, Workaround};
use bulkhead_platform::processor::{Identity, MsrChange, Zen};
use bulkhead_platform::virtualization::{Cpu, Extension};
use bulkhead_processors::*;

use super::MICROCODE_REVISION;

const ZENBLEED: (u32, u64) = (0xc001_1029, 1 << 9);

fn names(cpu: &Processor) -> Vec<&'static str> {
    errata::of(cpu).iter().map(|erratum| erratum.name).collect()
}

/// Each MSR with the bits that are set in it.
fn bits_set(cpu: &Processor) -> Vec<(u32, u64)> {
    let changes = errata::of(cpu).into_iter().filter_map(|erratum| match erratum.workaround {
        Workaround::Change(MsrChange { msr, value, .. }) => Some((msr, value)),
        Workaround::Hide(_) => None,
    });
    changes.filter(|&(_, value)| value != 0).collect()
}

/// The bits of one register that the CPU has and that are hidden.
fn hidden(cpu: &Processor, leaf: u32, subleaf: u32, register: usize) -> u32 {
    let mut values = cpu.cpuid(leaf, subleaf);
    errata::hidden_features(cpu).iter().for_each(|it| it.remove_from(leaf, subleaf, &mut values));
    cpu.cpuid(leaf, subleaf)[register] ^ values[register]
}

#[test]
fn each_processor_is_known_by_its_signature() {
    let known = |cpu: Processor| {
        let id = Identity::of(&cpu);
        (id.family, id.model, id.stepping, id.zen(), id.microcode(&cpu))
    };
    assert_eq!(known(SKYLAKE), (6, 0x5e, 3, None, 0xd6));
    assert_eq!(known(SAPPHIRE_RAPIDS_XEON), (6, 0x8f, 8, None, 0x2b00_0390));
    assert_eq!(known(ZEN_1_EMBEDDED), (0x17, 0x11, 0, Some(Zen::One), 0x0810_100b));
    assert_eq!(known(ZEN_2_MOBILE), (0x17, 0x60, 1, Some(Zen::Two), 0x0860_0102));
    assert_eq!(known(ZEN_3), (0x19, 0x21, 2, Some(Zen::Three), 0x0a20_120a));
    assert_eq!(known(ZEN_4), (0x19, 0x61, 2, Some(Zen::Four), 0x0a60_1201));
    assert_eq!(known(ZEN_5), (0x1a, 0x44, 0, Some(Zen::Five), 0x0b40_4022));
}

#[test]
fn each_zen_gets_the_bits_that_its_errata_need() {
    let lfence = (0xc001_1029, 1 << 1);
    let (op_cache, confusion) = ((0xc001_102e, 1 << 33), (0xc001_10e3, 1 << 1));
    assert_eq!(bits_set(&ZEN_1), [lfence, (0xc001_1028, 1 << 9)]);
    assert_eq!(bits_set(&ZEN_2_MOBILE), [lfence, ZENBLEED, op_cache, confusion]);
    assert_eq!(bits_set(&ZEN_3), []);
    assert_eq!(bits_set(&ZEN_4), [(0xc001_102e, 1 << 5)]);
    assert_eq!(bits_set(&ZEN_5), []);
    assert!(names(&ZEN_2).contains(&"AMD 1474") && !names(&ZEN_3).contains(&"AMD 1474"));
}

#[test]
fn microcode_that_mends_an_erratum_makes_its_workaround_needless() {
    let with = |cpu: Processor, revision| cpu.with_msr(MICROCODE_REVISION, revision);
    assert!(!bits_set(&ZEN_2).contains(&ZENBLEED));
    assert!(bits_set(&with(ZEN_2, 0x0870_1032)).contains(&ZENBLEED));
    assert!(!bits_set(&with(ZEN_2_MOBILE, 0x0860_010c)).contains(&ZENBLEED));
    assert_eq!(hidden(&ZEN_5, 7, 0, EBX), 1 << 18);
    assert_eq!(hidden(&with(ZEN_5, 0x0b40_4035), 7, 0, EBX), 0);
}

#[test]
fn only_zen_1_and_2_lose_xsaves() {
    for cpu in ALL {
        let is_early = matches!(Identity::of(&cpu).zen(), Some(Zen::One | Zen::Two));
        assert_eq!(hidden(&cpu, 0xd, 1, EAX), u32::from(is_early) << 3, "{}", cpu.name);
        assert_eq!(hidden(&cpu, 0xd, 0, EAX), 0, "{}", cpu.name);
    }
}

#[test]
fn the_deadline_timer_is_hidden_only_with_microcode_that_breaks_it() {
    for cpu in ALL {
        let is_broken = [BROADWELL_XEON_D.name, SKYLAKE_2015.name].contains(&cpu.name);
        // Leaf 1 ignores ECX, so a guest may leave anything there.
        assert_eq!(hidden(&cpu, 1, 7, ECX), u32::from(is_broken) << 24, "{}", cpu.name);
    }
}

#[test]
fn under_another_hypervisor_the_errata_are_its_business() {
    for cpu in ALL.map(Processor::nested) {
        assert!(names(&cpu).is_empty(), "{}", cpu.name);
        assert_eq!(Faults::offered_by(&cpu), Faults::empty(), "{}", cpu.name);
    }
}

#[test]
fn a_cpuid_that_is_cut_short_hides_all_that_needs_xsave() {
    let limited = TIGER_LAKE.with_leaf(0, 0, |values| values[EAX] = 2);
    assert!(errata::is_cpuid_limited(&limited));
    assert_eq!(hidden(&limited, 1, 0, ECX), 1 << 12 | 1 << 26 | 1 << 28 | 1 << 29);
    assert!(!ALL.iter().any(errata::is_cpuid_limited));
}

#[test]
fn bus_locks_fault_where_the_processor_says_that_they_can() {
    // The dumps lack IA32_CORE_CAPABILITIES.
    let offered =
        |cpu: Processor, capabilities| Faults::offered_by(&cpu.with_msr(0xcf, capabilities));
    assert_eq!(offered(ELKHART_LAKE, 0x30), Faults::all());
    assert_eq!(offered(TIGER_LAKE, 0x20), Faults::SPLIT);
    assert_eq!(offered(ICE_LAKE_XEON, 0), Faults::SPLIT);
    for cpu in [SKYLAKE, ZEN_4] {
        assert_eq!(offered(cpu, u64::MAX).switch(true), None);
    }
    let applied = |on, old| Faults::all().switch(on).map(|it| (it.msr, it.applied_to(old)));
    assert_eq!(applied(true, 1), Some((0x33, 0x3000_0001)));
    assert_eq!(applied(false, 0x2000_0001), Some((0x33, 1)));
}

#[test]
fn of_amds_processors_only_zen_5_exits_for_a_bus_lock() {
    let exits = |cpu: Processor| Extension::detect(&cpu).unwrap().has_bus_lock_exits();
    assert_eq!([ZEN_3, ZEN_4, ZEN_5].map(exits), [false, false, true]);
}
