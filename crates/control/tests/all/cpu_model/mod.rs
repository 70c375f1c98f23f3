//! The CPU that a guest sees.

mod kernels;
mod probe;
mod promises;
mod real_processors;
mod sgx;

use bulkhead_hal::{Event, Exit};
use bulkhead_scenario::{
    Flag,
    VmKind::{PreLaunched, Service},
};
use bulkhead_types::cpu_state::{Exception, Register, gpr::*};

use crate::fake::{LOAD_ADDRESS, Rig, Who, config, cpu::LENGTH};

const GUEST: Who = (0, 0);
const GENERAL_PROTECTION: u8 = 13;

fn one() -> Rig {
    Rig::new([config("guest", PreLaunched, &[1])])
}

fn cpuid(rig: &mut Rig, who: Who, leaf: u32, subleaf: u32) -> [u32; 4] {
    rig.exit(who, Exit::Cpuid, &[(RAX, leaf.into()), (RCX, subleaf.into())]).unwrap();
    [RAX, RBX, RCX, RDX].map(|register| rig.guest(who).borrow().general[register] as u32)
}

#[test]
fn features_that_do_not_work_are_hidden_although_the_host_has_them() {
    let mut rig = one();
    let [_, _, ecx, _] = cpuid(&mut rig, GUEST, 1, 0);
    let (monitor, vmx, smx, avx) = (1 << 3, 1 << 5, 1 << 6, 1 << 28);
    assert_eq!(ecx & (monitor | vmx | smx | avx), avx);
    let [_, ebx, ecx, _] = cpuid(&mut rig, GUEST, 7, 0);
    let (sgx, invpcid, pku, five_levels) = (1 << 2, 1 << 10, 1 << 3, 1 << 16);
    assert_eq!((ebx & (sgx | invpcid), ecx & (pku | five_levels)), (0, 0));
    assert_eq!(cpuid(&mut rig, GUEST, 0x8000_0001, 0)[2] & 1 << 2, 0, "SVM");
    assert_eq!(cpuid(&mut rig, GUEST, 0xa, 0), [0; 4], "performance counters");
    assert_eq!(cpuid(&mut rig, GUEST, 0xd, 0), [7, 576, 832, 0]);
}

#[test]
fn only_the_service_vm_is_told_that_it_is_privileged() {
    let mut rig = Rig::new([config("service", Service, &[0]), config("guest", PreLaunched, &[1])]);
    assert_eq!(cpuid(&mut rig, (0, 0), 0x4000_0001, 0)[0], 1);
    assert_eq!(cpuid(&mut rig, (1, 0), 0x4000_0001, 0)[0], 0);
    assert_eq!(cpuid(&mut rig, (0, 0), 0x4000_0010, 0)[0], 1_000_000);
    assert_eq!(cpuid(&mut rig, (0, 0), 0x4000_0100, 0), [0; 4]);
}

#[test]
fn an_exit_steps_over_its_instruction_unless_it_faults() {
    let mut rig = one();
    assert_eq!(rig.inb(GUEST, 0x1234), 0xff);
    assert_eq!(rig.rdmsr(GUEST, 0x1234), Err(GENERAL_PROTECTION));
    assert_eq!(
        rig.guest(GUEST).borrow().registers[&Register::Rip],
        LOAD_ADDRESS + u64::from(LENGTH)
    );
}

#[test]
fn reserved_bits_of_msrs_fault_and_change_nothing() {
    let mut rig = one();
    let cases = [
        (0xc000_0080, 1 << 12),
        (0x277, 2),
        (0xc000_0082, 1 << 50),
        (0x2ff, 3),
        (0x201, 1 << 46),
        (0x1b, 1 << 10),
    ];
    for (msr, value) in cases {
        let before = rig.rdmsr(GUEST, msr).unwrap();
        assert_eq!(rig.wrmsr(GUEST, msr, value), Err(GENERAL_PROTECTION), "{msr:#x}");
        assert_eq!(rig.rdmsr(GUEST, msr), Ok(before));
    }
}

#[test]
fn hide_mtrr_hides_the_feature_and_its_msrs() {
    let mut hidden = config("hidden", PreLaunched, &[2]);
    hidden.flags.push(Flag::HideMtrr);
    let mut rig = Rig::new([config("shown", PreLaunched, &[1]), hidden]);
    assert_eq!([0, 1].map(|vm| cpuid(&mut rig, (vm, 0), 1, 0)[3] >> 12 & 1), [1, 0]);
    assert_eq!([0, 1].map(|vm| rig.rdmsr((vm, 0), 0x2ff)), [Ok(0x806), Err(GENERAL_PROTECTION)]);
}

#[test]
fn the_paravirtual_clock_counts_a_second_in_a_second() {
    let mut rig = one();
    rig.wrmsr(GUEST, 0x4b56_4d01, 0x5001).unwrap();
    let [.., scale] = rig.peek::<[u64; 4]>(0, 0x5000).unwrap();
    let (multiplier, shift) = (u128::from(scale as u32), (scale >> 32) as u8);
    assert_eq!(((1_000_000_000u128 << shift) * multiplier) >> 32, 1_000_000_000);
}

#[test]
fn an_intercepted_page_fault_reaches_the_guest_with_its_address() {
    let mut rig = one();
    let fault = Exception::page_fault(0xdead_0000, 2);
    assert_eq!(rig.exit(GUEST, Exit::Exception(fault), &[]), Err(Exception::PAGE_FAULT));
    let guest = rig.guest(GUEST);
    assert_eq!(guest.borrow().delivered, [Event::Exception(fault)]);
    assert_eq!(guest.borrow().registers[&Register::Cr2], 0xdead_0000);
}
