use bulkhead_platform::rdt::{Error, cpuid_with_unannounced_l3, registers_for};
use bulkhead_platform::virtualization::Cpu;
use bulkhead_processors::*;
use bulkhead_types::ClassOfService;

const PQR_ASSOC: (u32, u64) = (0xc8f, 0);

/// The dumps lack the subleaf for L2. A mask has a bit for each way that leaf 4 gives.
fn with_l2_masks(cpu: Processor) -> impl Fn(u32, u32) -> [u32; 4] {
    let highest_way = cpu.cpuid(4, 2)[EBX] >> 22;
    let cpu = cpu.with_leaf(0x10, 2, |values| *values = [highest_way, 0, 0, 7]);
    move |leaf, subleaf| cpu.cpuid(leaf, subleaf)
}

fn l2(mask: u32) -> ClassOfService {
    ClassOfService { l2_mask: Some(mask), ..ClassOfService::default() }
}

fn l3(mask: u32) -> [ClassOfService; 2] {
    [ClassOfService::default(), ClassOfService { l3_mask: Some(mask), ..ClassOfService::default() }]
}

#[test]
fn a_mask_for_e_cores_need_not_fit_the_p_cores() {
    let classes = [ClassOfService::default(), l2(0xff00), l2(0x3)];
    let (p_core, e_core) = (with_l2_masks(ALDER_LAKE_P_CORE), with_l2_masks(ALDER_LAKE_E_CORE));
    let on_p_core = registers_for(&classes, &[0], &p_core).unwrap();
    assert_eq!(on_p_core, [(0xd10, 0x3ff), (0xd12, 0x3), PQR_ASSOC]);
    // An idle E-core has the same MSRs as the busy one beside it, and must not undo its mask.
    for used in [&[1][..], &[]] {
        let on_e_core = registers_for(&classes, used, &e_core).unwrap();
        assert_eq!(on_e_core, [(0xd10, 0xffff), (0xd11, 0xff00), (0xd12, 0x3), PQR_ASSOC]);
    }
    let error = Error::Mask { name: "L2 cache", mask: 0xff00, ways: 10 };
    assert_eq!(registers_for(&classes, &[1], &p_core), Err(vec![error]));
}

#[test]
fn a_cpu_needs_only_the_classes_that_run_on_it() {
    let classes = Vec::from_iter(
        [ClassOfService::default()].into_iter().chain((0..9).map(|way| l2(1 << way))),
    );
    let cpuid = with_l2_masks(TIGER_LAKE);
    assert_eq!(registers_for(&classes, &[7], &cpuid).unwrap().len(), 8 + 1);
    let error = Error::TooManyClasses { name: "L2 cache", needed: 9, available: 8 };
    assert_eq!(registers_for(&classes, &[8], &cpuid), Err(vec![error]));
    let without_any = |leaf, subleaf| SKYLAKE.cpuid(leaf, subleaf);
    assert_eq!(registers_for(&classes, &[0], without_any), Ok(Vec::new()));
}

#[test]
fn an_l3_whose_masks_cpuid_does_not_announce_is_found_by_its_msrs() {
    let four_masks = |msr| (0xc90..0xc94).contains(&msr);
    let cpu = RAPTOR_LAKE;
    let all_ways = (2 << (cpu.cpuid(4, 3)[EBX] >> 22)) - 1;
    let found = registers_for(&l3(0xf), &[1], cpuid_with_unannounced_l3(&cpu, four_masks));
    assert_eq!(found.unwrap(), [(0xc90, all_ways), (0xc91, 0xf), PQR_ASSOC]);

    let unsupported = Err(vec![Error::Unsupported("L3 cache")]);
    assert_eq!(
        registers_for(&l3(0xf), &[1], cpuid_with_unannounced_l3(&cpu, |_| false)),
        unsupported
    );
    // An emulator may answer every read.
    for cpu in [SKYLAKE, RAPTOR_LAKE.nested()] {
        let cpuid = cpuid_with_unannounced_l3(&cpu, |_| true);
        assert_eq!(registers_for(&l3(0xf), &[1], cpuid), unsupported);
    }
}

#[test]
fn a_xeons_l3_is_taken_as_cpuid_gives_it() {
    let cpu = CASCADE_LAKE_XEON;
    let registers = registers_for(&l3(0x700), &[1], cpuid_with_unannounced_l3(&cpu, |_| true));
    assert_eq!(registers.unwrap(), [(0xc81, 0), (0xc90, 0x7ff), (0xc91, 0x700), PQR_ASSOC]);
}
