//! What a guest learns of particular processors.

use bulkhead_platform::virtualization::Cpu;
use bulkhead_processors::*;
use bulkhead_scenario::VmKind::PreLaunched;

use super::probe::{PLAIN, Probe, boot, boot_on, install};
use super::{GENERAL_PROTECTION, GUEST, cpuid};
use crate::fake::{Rig, config, host};

const PRED_CMD: u32 = 0x49;
const SPEC_CTRL: u32 = 0x48;
const ARCH_CAPABILITIES: u32 = 0x10a;
const LS_CFG: u32 = 0xc001_1020;
const DE_CFG: u32 = 0xc001_1029;

fn leaf(processor: &Processor, leaf: u32, subleaf: u32) -> [u32; 4] {
    Probe { rig: &mut boot_on(processor), who: PLAIN }.cpuid(leaf, subleaf)
}

fn msr(processor: &Processor, msr: u32) -> Result<u64, u8> {
    boot_on(processor).rdmsr(PLAIN, msr)
}

#[test]
fn ibpb_without_ibrs_is_shown() {
    let mut rig = boot_on(&ZEN_1_EMBEDDED);
    assert_eq!(cpuid(&mut rig, PLAIN, 0x8000_0008, 0)[EBX], 0x1005);
    let passed = rig.guest(PLAIN).borrow().passed_msr_writes.clone();
    assert!(passed.contains(&PRED_CMD) && !passed.contains(&SPEC_CTRL));
    let flushes_branch_types = |processor| leaf(processor, 0x8000_0021, 0)[EAX] >> 28 & 1;
    assert_eq!([&ZEN_1, &ZEN_1_EMBEDDED, &ZEN_3, &ZEN_5].map(flushes_branch_types), [0, 1, 0, 1]);
}

#[test]
fn stibp_and_ssbd_without_ibrs_are_shown() {
    let mut rig = boot_on(&ZEN_2);
    let controls = 1 << 14 | 1 << 15 | 1 << 24;
    assert_eq!(cpuid(&mut rig, PLAIN, 0x8000_0008, 0)[EBX] & controls, 1 << 15 | 1 << 24);
    assert!(rig.guest(PLAIN).borrow().passed_msr_writes.contains(&SPEC_CTRL));
}

#[test]
fn the_controls_against_branch_history_are_shown_in_a_subleaf_that_is_announced() {
    let updated = ALDER_LAKE_P_CORE.with_leaf(7, 2, |leaf| leaf[EDX] = u32::MAX);
    assert_eq!((leaf(&updated, 7, 0)[EAX], leaf(&updated, 7, 2)), (2, [0, 0, 0, 0x3f]));
    assert_eq!(leaf(&SKYLAKE, 7, 0)[EAX], 0);
}

#[test]
fn a_guest_is_told_that_lfence_serializes_only_if_it_does() {
    let told = |cpu: Processor| (msr(&cpu, DE_CFG), leaf(&cpu, 0x8000_0021, 0)[EAX] >> 2 & 1);
    assert_eq!(told(ZEN_2.with_msr(DE_CFG, 0x200)), (Ok(0), 0));
    assert_eq!(told(ZEN_2.with_msr(DE_CFG, 0x202)), (Ok(2), 1));
    assert_eq!(told(ZEN_3), (Ok(2), 1), "it always does, whatever the MSR says");
}

#[test]
fn linux_is_not_led_to_a_store_bypass_switch_that_does_nothing() {
    assert_eq!(msr(&ZEN_1, LS_CFG), Err(GENERAL_PROTECTION));
    assert_eq!(msr(&ZEN_3, LS_CFG), Ok(0));
}

#[test]
fn the_microcode_revision_is_the_real_one_and_a_guest_cannot_change_it() {
    for (processor, loader) in [(TIGER_LAKE, 0x79), (ZEN_3, 0xc001_0020)] {
        let mut rig = boot_on(&processor);
        rig.wrmsr(PLAIN, loader, 0x10_0000).unwrap();
        rig.wrmsr(PLAIN, 0x8b, 0).unwrap();
        assert_eq!(rig.rdmsr(PLAIN, 0x8b), Ok(processor.read_msr(0x8b).unwrap()));
        assert_eq!(rig.rdmsr(PLAIN, loader), Err(GENERAL_PROTECTION));
    }
}

#[test]
fn arch_capabilities_names_immunities_and_promises_no_missing_msr() {
    let bits = |bits: &[u8]| bits.iter().map(|bit| 1_u64 << bit).sum::<u64>();
    let immunities = bits(&[0, 2, 3, 4, 5, 6, 8, 13, 14, 15, 17, 19, 20, 24, 26, 27, 28, 62]);
    let without_ibrs = |leaf: &mut [u32; 4]| leaf[EDX] &= !(1 << 26);
    let all = TIGER_LAKE.with_msr(ARCH_CAPABILITIES, u64::MAX);
    assert_eq!(msr(&all, ARCH_CAPABILITIES), Ok(immunities | 1 << 1), "with IBRS_ALL");
    assert_eq!(msr(&all.with_leaf(7, 0, without_ibrs), ARCH_CAPABILITIES), Ok(immunities));
    assert_eq!(msr(&TIGER_LAKE.with_msr(ARCH_CAPABILITIES, 0), ARCH_CAPABILITIES), Ok(0));
}

#[test]
fn amds_immunities_are_shown_where_the_cpu_has_them() {
    let immune = ZEN_5.with_leaf(0x8000_0021, 0, |leaf| leaf[ECX] = u32::MAX);
    assert_eq!(leaf(&immune, 0x8000_0021, 0), [0x5800_0045, 0, 0x86, 0]);
    assert_eq!(leaf(&ZEN_3, 0x8000_0021, 0), [0x45, 0, 0, 0]);
    assert_eq!(leaf(&TIGER_LAKE, 0x8000_0000, 0)[EAX], 0x8000_0008);
}

#[test]
fn amd_repeats_the_basic_features_in_its_own_leaf() {
    let repeated = |processor| leaf(processor, 0x8000_0001, 0)[EDX] & 0x0183_f3ff;
    assert_eq!([&ZEN_3, &TIGER_LAKE].map(repeated), [0x0183_f3ff, 0]);
}

#[test]
fn on_amd_each_vcpu_is_a_core_and_all_share_the_l3() {
    install(&ZEN_3);
    let mut rig = Rig::new([config("pair", PreLaunched, &[1, 2])]);
    assert_eq!(cpuid(&mut rig, GUEST, 0x8000_0001, 0)[ECX] >> 1 & 1, 1, "CmpLegacy");
    assert_eq!(cpuid(&mut rig, GUEST, 0x8000_0008, 0)[ECX], 0x1001);
    let l2_and_l3 = [2, 3, 4].map(|index| cpuid(&mut rig, GUEST, 0x8000_001d, index));
    assert_eq!(
        l2_and_l3,
        [[0x143, 0x01c0_003f, 0x3ff, 2], [0x4163, 0x03c0_003f, 0x17fff, 1], [0; 4]]
    );
    assert_eq!(leaf(&ZEN_3, 0x8000_0001, 0)[ECX] >> 1 & 1, 0, "one core");
    assert_eq!(cpuid(&mut boot_on(&ZEN_3), (3, 0), 0x8000_001e, 0), [6, 6, 0, 0]);
}

#[test]
fn the_leaf_that_leaf_2_refers_to_for_tlbs_exists() {
    // The first of Tiger Lake's, in `GenuineIntel00806C1_TigerLake_01_CPUID`.
    host::Processor::new(|leaf, subleaf| match (leaf, subleaf) {
        (0x18, 0) => [8, 0, 0, 0],
        (0x18, 1) => [0, 0x8_0001, 0x10, 0x4022],
        _ => TIGER_LAKE.cpuid(leaf, subleaf),
    })
    .install();
    let mut guest = Probe { rig: &mut boot(), who: PLAIN };
    assert_eq!([0, 1].map(|tlb| guest.cpuid(0x18, tlb)), [[8, 0, 0, 0], [0, 0x8_0001, 0x10, 0x22]]);
    assert_eq!(leaf(&SKYLAKE, 0, 0)[EAX], 0x16);
}

#[test]
fn intels_ratios_are_that_of_the_tsc_and_stay_so() {
    let mut rig = boot_on(&SKYLAKE);
    rig.wrmsr(PLAIN, 0x199, 0x2000).unwrap();
    let ratios = [0xce, 0x198, 0x199].map(|msr| rig.rdmsr(PLAIN, msr));
    assert_eq!(ratios, [10 << 40 | 10 << 8, 10 << 8, 10 << 8].map(Ok));
}
