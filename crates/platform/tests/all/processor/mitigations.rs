use bulkhead_platform::processor::MsrChange;
use bulkhead_platform::virtualization::Cpu;
use bulkhead_platform::virtualization::mitigations::{
    Defences, Mitigations, leaks_between_threads,
};
use bulkhead_processors::*;

use super::MICROCODE_REVISION;

const ARCH_CAPABILITIES: u32 = 0x10a;
const MCU_OPT_CTRL: u32 = 0x123;

fn open(cpu: &impl Cpu) -> String {
    Mitigations::prescribed_for(cpu).open().join(" ")
}

fn has(cpu: &impl Cpu, defence: Defences) -> bool {
    Mitigations::prescribed_for(cpu).defences.contains(defence)
}

#[test]
fn whatever_stays_open_on_a_real_processor_is_named() {
    let old = "L1TF MDS BRANCH_TARGET_INJECTION";
    for (cpu, expected) in [
        (BROADWELL_XEON_D, &*format!("{old} MMIO_STALE_DATA")),
        (SKYLAKE_2015, &format!("{old} RETBLEED GDS MMIO_STALE_DATA")),
        (SKYLAKE, "GDS"),
        (CASCADE_LAKE_XEON, "BRANCH_HISTORY_INJECTION GDS ITS MMIO_STALE_DATA"),
        (ELKHART_LAKE, "BRANCH_HISTORY_INJECTION MMIO_STALE_DATA RFDS"),
        (TIGER_LAKE, "BRANCH_HISTORY_INJECTION GDS"),
        (ALDER_LAKE_P_CORE, "BRANCH_HISTORY_INJECTION RFDS"),
        (RAPTOR_LAKE, ""),
        (SAPPHIRE_RAPIDS_XEON, ""),
        (ZEN_1, "BRANCH_TARGET_INJECTION RETBLEED SRSO"),
        (ZEN_1_EMBEDDED, ""),
        (ZEN_2, ""),
        (ZEN_2_MOBILE, ""),
        (ZEN_3, "SRSO TSA"),
        (ZEN_4, "SRSO TSA"),
        (ZEN_5, "TSA"),
    ] {
        assert_eq!(open(&cpu), expected, "{}", cpu.name);
    }
}

#[test]
fn both_kinds_of_core_in_a_hybrid_need_the_same() {
    let [p, e] = [ALDER_LAKE_P_CORE, ALDER_LAKE_E_CORE].map(|it| Mitigations::prescribed_for(&it));
    assert_eq!(p, e);
}

#[test]
fn only_amd_pays_for_an_ibpb_after_each_exit() {
    let paying = ALL.into_iter().filter(|cpu| has(cpu, Defences::EXIT_IBPB));
    let expected = [ZEN_1_EMBEDDED.name, ZEN_2_MOBILE.name, ZEN_2.name, ZEN_5.name];
    assert_eq!(Vec::from_iter(paying.map(|cpu| cpu.name)), expected);
}

/// With the microcode against SRSO, of which CPUID says nothing.
struct WithSbpb(Processor);

impl Cpu for WithSbpb {
    fn cpuid(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        self.0.cpuid(leaf, subleaf)
    }

    fn msr(&self, index: u32) -> u64 {
        self.0.msr(index)
    }

    fn accepts_sbpb(&self) -> bool {
        true
    }
}

#[test]
fn new_microcode_closes_srso_and_tsa_on_zen_3_and_4() {
    for cpu in [ZEN_3.with_msr(MICROCODE_REVISION, 0x0a20_1211), ZEN_4_EPYC].map(WithSbpb) {
        assert_eq!(open(&cpu), "", "{}", cpu.0.name);
        assert!(has(&cpu, Defences::EXIT_IBPB | Defences::VERW));
    }
}

#[test]
fn a_cpu_with_a_switch_against_srso_pays_nothing_at_exits() {
    let cpu = ZEN_5.with_leaf(0x8000_0021, 0, |values| values[EAX] |= 1 << 31);
    let plan = Mitigations::prescribed_for(&cpu);
    assert_eq!(Vec::from_iter(plan.changes()), [MsrChange::set(0xc001_102e, 1 << 4)]);
    assert!(!has(&cpu, Defences::EXIT_IBPB) && plan.to_string().contains("BP_SPEC_REDUCE"));
    // The hypervisor beneath does not pass that MSR on.
    assert!(has(&cpu.nested(), Defences::EXIT_IBPB));
}

#[test]
fn the_defence_against_gds_is_switched_on_unless_firmware_has_locked_it_off() {
    let updated =
        TIGER_LAKE.with_msr(ARCH_CAPABILITIES, TIGER_LAKE.msr(ARCH_CAPABILITIES) | 1 << 25);
    let plan = Mitigations::prescribed_for(&updated.clone().with_msr(MCU_OPT_CTRL, 0x10));
    assert_eq!(Vec::from_iter(plan.changes()), [MsrChange::clear(MCU_OPT_CTRL, 0x10)]);
    assert!(!plan.open().contains(&"GDS"));
    let plan = Mitigations::prescribed_for(&updated.with_msr(MCU_OPT_CTRL, 0x30));
    assert!(plan.open().contains(&"GDS") && plan.changes().next().is_none());
}

#[test]
fn what_leaks_between_threads_is_known_for_each_processor() {
    let leaks = |cpu: Processor| leaks_between_threads(&cpu).join(" ");
    assert_eq!(leaks(SKYLAKE), "L1TF MDS MMIO_STALE_DATA");
    assert_eq!(leaks(CASCADE_LAKE_XEON), "MDS MMIO_STALE_DATA");
    assert_eq!(leaks(ZEN_1), "DIV0 RETBLEED");
    assert_eq!(leaks(ZEN_4), "TSA");
    for cpu in [TIGER_LAKE, ALDER_LAKE_P_CORE, SAPPHIRE_RAPIDS_XEON] {
        assert_eq!(leaks(cpu), "");
    }
}
