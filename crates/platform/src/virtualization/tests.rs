use alloc::{collections::BTreeMap, string::ToString, vec::Vec};

use x86::msr;

use super::{
    mitigations::{Arch, Defences, IA32_ARCH_CAPABILITIES, Mitigations, Weaknesses},
    vmx::{Paging, Primary, Secondary},
    *,
};

#[derive(Default)]
struct FakeCpu {
    leaves: BTreeMap<(u32, u32), [u32; 4]>,
    msrs: BTreeMap<u32, u64>,
}

impl Cpu for FakeCpu {
    fn cpuid(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        self.leaves.get(&(leaf, subleaf)).copied().unwrap_or_default()
    }

    fn msr(&self, index: u32) -> u64 {
        *self.msrs.get(&index).unwrap_or_else(|| panic!("#GP on MSR {index:#x}"))
    }
}

impl FakeCpu {
    fn of(vendor: &[u8; 4]) -> Self {
        Self::default().leaf(0, 0, [7, u32::from_le_bytes(*vendor), 0, 0]).leaf(
            0x8000_0000,
            0,
            [0x8000_0021, 0, 0, 0],
        )
    }

    fn leaf(mut self, leaf: u32, subleaf: u32, registers: [u32; 4]) -> Self {
        self.leaves.insert((leaf, subleaf), registers);
        self
    }

    fn with(mut self, index: u32, value: u64) -> Self {
        self.msrs.insert(index, value);
        self
    }

    fn without(mut self, index: u32) -> Self {
        self.msrs.remove(&index);
        self
    }

    fn lacking(self, index: u32, controls: u32) -> Self {
        let value = self.msr(index) & !(u64::from(controls) << 32);
        self.with(index, value)
    }

    fn vmx(&self) -> vmx::Capabilities {
        match Extension::detect(self) {
            Ok(Extension::Vmx(capabilities)) => capabilities,
            other => panic!("no VMX: {other:?}"),
        }
    }

    fn complaints(&self) -> Vec<Missing> {
        Extension::detect(self).unwrap_err()
    }
}

fn intel() -> FakeCpu {
    let every_control = u64::from(u32::MAX) << 32;
    (msr::IA32_VMX_BASIC..=msr::IA32_VMX_TRUE_ENTRY_CTLS)
        .fold(FakeCpu::of(b"Genu"), |cpu, index| cpu.with(index, every_control))
        .leaf(1, 0, [0, 0, 1 << 5, 0])
        .with(msr::IA32_FEATURE_CONTROL, 0b101)
        .with(msr::IA32_VMX_BASIC, vmx::TRUE_CONTROLS | 0x12)
        .with(msr::IA32_VMX_EPT_VPID_CAP, Paging::all().bits())
}

fn amd(svm_features: u32) -> FakeCpu {
    FakeCpu::of(b"Auth")
        .leaf(0x8000_0001, 0, [0, 0, 1 << 2, 0])
        .leaf(0x8000_000a, 0, [1, 16, 0, svm_features])
        .with(svm::VM_CR, 0)
}

#[test]
fn a_cpu_without_an_extension_is_told_its_vendors_firmware_setting() {
    assert!(FakeCpu::of(b"Genu").complaints()[0].to_string().contains("VT-x"));
    assert!(FakeCpu::of(b"Auth").complaints()[0].to_string().contains("SVM Mode"));
}

#[test]
fn vmx_that_the_firmware_locked_is_named_and_unlocked_vmx_is_usable() {
    let cpu = |control| intel().with(msr::IA32_FEATURE_CONTROL, control);
    assert!(matches!(cpu(0b001).complaints()[..], [Missing::Locked { extension: "VMX", .. }]));
    assert_eq!(cpu(0b011).complaints(), [Missing::OnlyWithTxt]);
    assert_eq!(cpu(0).vmx().revision, 0x12);
}

#[test]
fn every_missing_control_is_named_at_once_without_reading_an_absent_msr() {
    let cpu = intel()
        .lacking(msr::IA32_VMX_TRUE_PROCBASED_CTLS, Primary::SECONDARY_CONTROLS.bits())
        .lacking(msr::IA32_VMX_TRUE_PINBASED_CTLS, vmx::Pin::VIRTUAL_NMIS.bits())
        .without(msr::IA32_VMX_PROCBASED_CTLS2)
        .without(msr::IA32_VMX_EPT_VPID_CAP);
    let names =
        ["SECONDARY_CONTROLS", "EPT", "WBINVD_EXITING", "UNRESTRICTED_GUEST", "VIRTUAL_NMIS"];
    assert_eq!(cpu.complaints(), names.map(Missing::Control));
}

#[test]
fn ept_that_cannot_be_flushed_is_refused() {
    let paging = Paging::FOUR_LEVELS | Paging::WRITE_BACK;
    let cpu = intel().with(msr::IA32_VMX_EPT_VPID_CAP, paging.bits());
    assert_eq!(cpu.complaints(), [Missing::Feature("the INVEPT instruction")]);
}

#[test]
fn a_cpu_without_vpids_or_with_half_a_virtual_apic_runs_without_them() {
    let absent = Secondary::VPID | Secondary::VIRTUAL_INTERRUPT_DELIVERY;
    let cpu = intel().lacking(msr::IA32_VMX_PROCBASED_CTLS2, absent.bits());
    let wanted = Secondary::EPT | Secondary::VPID | Secondary::VIRTUAL_APIC;
    assert_eq!(cpu.vmx().secondary.with(wanted), Secondary::EPT.bits());
    assert_eq!(intel().vmx().secondary.with(wanted), wanted.bits());
}

#[test]
fn a_cpu_without_true_controls_gets_the_bits_that_it_insists_on() {
    let cpu = (msr::IA32_VMX_TRUE_PINBASED_CTLS..=msr::IA32_VMX_TRUE_ENTRY_CTLS)
        .fold(intel(), FakeCpu::without)
        .with(msr::IA32_VMX_BASIC, 1)
        .with(msr::IA32_VMX_PINBASED_CTLS, 0x7f_0000_0016);
    assert_eq!(cpu.vmx().pin.with(vmx::Pin::NMI_EXITING), 0x1e);
}

#[test]
fn only_bochs_is_polled_for_interrupts() {
    let bochs = intel().with(msr::IA32_VMX_BASIC, vmx::BOCHS_REVISION.into());
    assert!(bochs.vmx().needs_interrupt_polling());
    assert!(!intel().vmx().needs_interrupt_polling());
}

#[test]
fn disabled_svm_and_missing_npt_are_both_named() {
    let complaints = amd(0).with(svm::VM_CR, svm::SVM_DISABLED).complaints();
    assert!(complaints[0].to_string().contains("SVM Mode"));
    assert!(complaints[1].to_string().contains("NPT"));
}

#[test]
fn svm_needs_nothing_but_npt() {
    let assists = |features| match Extension::detect(&amd(features)) {
        Ok(Extension::Svm(svm)) => (svm.next_rip, svm.decode_assists),
        other => panic!("no SVM: {other:?}"),
    };
    assert_eq!(assists(0x01), (false, false));
    assert_eq!(assists(0x89), (true, true));
}

/// Leaf 7's EDX with MD_CLEAR, IBRS, L1D_FLUSH and IA32_ARCH_CAPABILITIES.
const UPDATED_MICROCODE: u32 = 0x3400_0400;
const BRANCHES: Defences = Defences::IBPB.union(Defences::IBRS).union(Defences::RSB_FILL);

fn updated_intel(ebx: u32, arch: Arch) -> FakeCpu {
    intel().leaf(7, 0, [2, ebx, 0, UPDATED_MICROCODE]).with(IA32_ARCH_CAPABILITIES, arch.bits())
}

#[test]
fn an_affected_cpu_with_new_microcode_gets_every_defence() {
    let plan = Mitigations::prescribed_for(&updated_intel(0, Arch::empty()));
    assert_eq!(plan.defences, Defences::all() - Defences::BHI_DIS_S - Defences::EXIT_IBPB);
    assert!(plan.left_open.is_empty());
}

#[test]
fn old_microcode_is_reported_and_none_of_its_missing_msrs_is_used() {
    let plan = Mitigations::prescribed_for(&intel());
    assert_eq!(
        plan.to_string(),
        "RSB_FILL | SMALL_CODE_PAGES; this CPU's microcode has no defence against \
         L1TF | MDS | BRANCH_TARGET_INJECTION"
    );
}

#[test]
fn a_cpu_pays_only_for_the_weaknesses_that_it_has() {
    let fixed = Arch::RDCL_NO | Arch::MDS_NO | Arch::IF_PSCHANGE_MC_NO;
    let defences = |ebx, arch| Mitigations::prescribed_for(&updated_intel(ebx, arch)).defences;
    let rtm = 1 << 11;
    assert_eq!(defences(0, fixed), BRANCHES);
    assert_eq!(defences(rtm, fixed), BRANCHES | Defences::VERW);
    assert_eq!(defences(rtm, fixed | Arch::TAA_NO), BRANCHES);
    assert_eq!(defences(0, fixed | Arch::RFDS_CLEAR), BRANCHES | Defences::VERW);
    assert_eq!(defences(0, (fixed - Arch::RDCL_NO) | Arch::SKIP_L1DFL_VMENTRY), BRANCHES);
}

#[test]
fn branch_history_is_isolated_where_the_cpu_can_and_reported_where_it_cannot() {
    let cpu = updated_intel(0, Arch::IBRS_ALL);
    assert_eq!(Mitigations::prescribed_for(&cpu).left_open, Weaknesses::BRANCH_HISTORY_INJECTION);
    let plan = Mitigations::prescribed_for(&cpu.leaf(7, 2, [0, 0, 0, 1 << 4]));
    assert!(plan.defences.contains(Defences::BHI_DIS_S));
}

#[test]
fn amd_gets_none_of_intels_defences() {
    let cpu = amd(1).leaf(0x8000_0008, 0, [0, 1 << 12 | 1 << 14, 0, 0]);
    assert_eq!(Mitigations::prescribed_for(&cpu).defences, BRANCHES);
    let cpu = cpu.leaf(0x8000_0021, 0, [1 << 5, 0, 0, 0]);
    assert_eq!(Mitigations::prescribed_for(&cpu).defences, BRANCHES | Defences::VERW);
}

#[test]
fn encls_exits_only_where_it_is_an_instruction() {
    let with_sgx =
        intel().leaf(0, 0, [0x16, u32::from_le_bytes(*b"Genu"), 0, 0]).leaf(0x12, 0, [1, 0, 0, 0]);
    let exits = |cpu: FakeCpu| cpu.vmx().secondary.has(Secondary::ENCLS_EXITING);
    assert_eq!([with_sgx, intel()].map(exits), [true, false]);
}
