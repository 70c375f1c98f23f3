use bulkhead_platform::processor::frequency::{Control, Speed};
use bulkhead_processors::*;

/// The MSRs' values afterwards, if all were 0 before.
fn writes(cpu: &Processor, speed: Speed) -> Vec<(u32, u64)> {
    let control = Control::of(cpu).unwrap();
    let changes = control.enable().into_iter().chain(control.request(cpu, speed));
    changes.map(|change| (change.msr, change.applied_to(0))).collect()
}

#[test]
fn a_processor_is_told_its_frequency_unless_it_is_virtual_or_firmware_forbids_it() {
    for cpu in ALL {
        let has_speedstep_off = cpu.name == BROADWELL_XEON_D.name;
        assert_eq!(Control::of(&cpu).is_none(), has_speedstep_off, "{}", cpu.name);
        assert_eq!(Control::of(&cpu.nested()), None);
    }
}

#[test]
fn with_hwp_each_kind_of_core_is_fixed_at_its_own_guaranteed_level() {
    let enable = (0x770, 1);
    assert_eq!(writes(&ALDER_LAKE_P_CORE, Speed::Fixed), [enable, (0x774, 0x2929)]);
    assert_eq!(writes(&ALDER_LAKE_E_CORE, Speed::Fixed), [enable, (0x774, 0x1818)]);
    // From 100 MHz to the J6412's burst frequency of 2.6 GHz.
    assert_eq!(writes(&ELKHART_LAKE, Speed::Boosted), [enable, (0x774, 0x1a01)]);
}

#[test]
fn without_hwp_the_ratio_is_the_nominal_or_the_highest() {
    // The Xeon D-1540 runs at 2.0 GHz, and at 2.6 GHz with turbo.
    let without_turbo = BROADWELL_XEON_D.with_msr(0x1a0, 1 << 16);
    assert_eq!(writes(&without_turbo, Speed::Boosted), [(0x199, 20 << 8)]);
    let cpu = without_turbo.with_leaf(6, 0, |values| values[EAX] |= 2);
    assert_eq!(writes(&cpu, Speed::Fixed), [(0x199, 20 << 8)]);
    assert_eq!(writes(&cpu, Speed::Boosted), [(0x199, 26 << 8)]);
}

#[test]
fn an_amd_core_is_fixed_at_p0_without_boost() {
    let p0 = (0xc001_0062, 0);
    for cpu in [ZEN_1, ZEN_2, ZEN_3] {
        assert_eq!(writes(&cpu, Speed::Fixed), [p0, (0xc001_0015, 1 << 25)]);
        assert_eq!(writes(&cpu, Speed::Boosted), [p0]);
    }
}

#[test]
fn with_cppc_an_amd_core_is_fixed_at_its_nominal_level() {
    // The dumps lack the capabilities: highest, nominal, lowest nonlinear and lowest.
    let (cpu, enable) = (ZEN_5.with_msr(0xc001_02b0, 0xa694_130d), (0xc001_02b1, 1));
    assert_eq!(writes(&cpu, Speed::Fixed), [enable, (0xc001_02b3, 0x9494)]);
    assert_eq!(writes(&cpu, Speed::Boosted), [enable, (0xc001_02b3, 0x0da6)]);
}
