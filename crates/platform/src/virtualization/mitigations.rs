//! Which defences against speculative execution a CPU needs between VMs, by its own account.
//!
//! A CPU counts as affected unless it says that it is not. Where the defence needs microcode that
//! the CPU lacks, the weakness is reported as left open.

use core::fmt;

use bitflags::bitflags;

use super::{Cpu, EAX, EBX, ECX, EDX, Feature, is_amd};

pub(super) const IA32_ARCH_CAPABILITIES: u32 = 0x10a;

const RTM: Feature = Feature::new(7, 0, EBX, 11);
const MD_CLEAR: Feature = Feature::new(7, 0, EDX, 10);
const IBRS_AND_IBPB: Feature = Feature::new(7, 0, EDX, 26);
const L1D_FLUSH: Feature = Feature::new(7, 0, EDX, 28);
const ARCH_CAPABILITIES: Feature = Feature::new(7, 0, EDX, 29);
const BHI_CONTROL: Feature = Feature::new(7, 2, EDX, 4);
const AMD_IBPB: Feature = Feature::new(0x8000_0008, 0, EBX, 12);
const AMD_IBRS: Feature = Feature::new(0x8000_0008, 0, EBX, 14);
const AMD_VERW_CLEAR: Feature = Feature::new(0x8000_0021, 0, EAX, 5);
const AMD_TSA_SQ_NO: Feature = Feature::new(0x8000_0021, 0, ECX, 1);
const AMD_TSA_L1_NO: Feature = Feature::new(0x8000_0021, 0, ECX, 2);

bitflags! {
    /// IA32_ARCH_CAPABILITIES, with Intel's names.
    #[derive(Clone, Copy)]
    pub(super) struct Arch: u64 {
        const RDCL_NO = 1 << 0;
        const IBRS_ALL = 1 << 1;
        const SKIP_L1DFL_VMENTRY = 1 << 3;
        const MDS_NO = 1 << 5;
        const IF_PSCHANGE_MC_NO = 1 << 6;
        const TAA_NO = 1 << 8;
        const FB_CLEAR = 1 << 17;
        const BHI_NO = 1 << 20;
        const RFDS_CLEAR = 1 << 28;
    }

    /// The defences. None is in force with `mitigations = "off"`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Defences: u8 {
        /// Flush the L1 data cache before each entry.
        const L1D_FLUSH = 1 << 0;
        /// Clear the CPU's internal buffers before each entry.
        const VERW = 1 << 1;
        /// Forget branch predictions when a CPU changes vCPU.
        const IBPB = 1 << 2;
        /// Keep a guest's indirect branch predictions out of the hypervisor.
        const IBRS = 1 << 3;
        /// Keep a guest's branch history out of the hypervisor.
        const BHI_DIS_S = 1 << 4;
        /// Overwrite the return predictor after each exit.
        const RSB_FILL = 1 << 5;
        /// Let no large page be executable, against the iTLB multihit erratum.
        const SMALL_CODE_PAGES = 1 << 6;
    }

    /// Weaknesses that the CPU gives no means to close.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Weaknesses: u8 {
        const L1TF = 1 << 0;
        const MDS = 1 << 1;
        const BRANCH_TARGET_INJECTION = 1 << 2;
        const BRANCH_HISTORY_INJECTION = 1 << 3;
    }
}

/// What `mitigations = "auto"` means on one CPU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mitigations {
    pub defences: Defences,
    pub left_open: Weaknesses,
}

impl Mitigations {
    pub fn prescribed_for(cpu: &impl Cpu) -> Self {
        let mut plan = Self { defences: Defences::RSB_FILL, left_open: Weaknesses::empty() };
        let has = |feature: Feature| feature.is_in(cpu);
        let injection = Weaknesses::BRANCH_TARGET_INJECTION;
        plan.defend(injection, Defences::IBPB, has(IBRS_AND_IBPB) || has(AMD_IBPB));
        plan.defend(injection, Defences::IBRS, has_spec_ctrl(cpu));
        if is_amd(cpu) {
            let immune = has(AMD_TSA_SQ_NO) && has(AMD_TSA_L1_NO);
            plan.defences.set(Defences::VERW, has(AMD_VERW_CLEAR) && !immune);
            return plan;
        }

        let arch = if has(ARCH_CAPABILITIES) {
            Arch::from_bits_retain(cpu.msr(IA32_ARCH_CAPABILITIES))
        } else {
            Arch::empty()
        };
        if !arch.intersects(Arch::RDCL_NO | Arch::SKIP_L1DFL_VMENTRY) {
            plan.defend(Weaknesses::L1TF, Defences::L1D_FLUSH, has(L1D_FLUSH));
        }
        if !arch.contains(Arch::MDS_NO) || (has(RTM) && !arch.contains(Arch::TAA_NO)) {
            plan.defend(Weaknesses::MDS, Defences::VERW, has(MD_CLEAR));
        }
        // Only CPUs that leak stale MMIO or register file data announce these.
        if arch.intersects(Arch::FB_CLEAR | Arch::RFDS_CLEAR) {
            plan.defences |= Defences::VERW;
        }
        if arch.contains(Arch::IBRS_ALL) && !arch.contains(Arch::BHI_NO) {
            let history = Weaknesses::BRANCH_HISTORY_INJECTION;
            plan.defend(history, Defences::BHI_DIS_S, has(BHI_CONTROL));
        }
        plan.defences.set(Defences::SMALL_CODE_PAGES, !arch.contains(Arch::IF_PSCHANGE_MC_NO));
        plan
    }

    fn defend(&mut self, weakness: Weaknesses, defence: Defences, possible: bool) {
        if possible {
            self.defences |= defence;
        } else {
            self.left_open |= weakness;
        }
    }
}

/// Whether the CPU has IA32_SPEC_CTRL.
pub fn has_spec_ctrl(cpu: &impl Cpu) -> bool {
    IBRS_AND_IBPB.is_in(cpu) || AMD_IBRS.is_in(cpu)
}

impl fmt::Display for Mitigations {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.defences.is_empty() {
            return f.write_str("off");
        }
        bitflags::parser::to_writer(&self.defences, &mut *f)?;
        if !self.left_open.is_empty() {
            f.write_str("; this CPU's microcode has no defence against ")?;
            bitflags::parser::to_writer(&self.left_open, f)?;
        }
        Ok(())
    }
}
