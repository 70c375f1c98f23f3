//! Which defences against speculative execution a CPU needs between VMs, by its own account.
//!
//! A CPU counts as affected unless it says that it is not, or the weakness is one that only certain
//! models have. Where the defence needs microcode that the CPU lacks, or Bulkhead has none, the
//! weakness is reported as left open.

use alloc::vec::Vec;
use core::fmt;

use bitflags::bitflags;

use super::{Cpu, EAX, EBX, ECX, EDX, Feature, affected};
use crate::cpu::{AMD_BP_CFG, AVX, Identity, MsrChange, Vendor, Zen};

pub(super) const IA32_ARCH_CAPABILITIES: u32 = 0x10a;
const IA32_MCU_OPT_CTRL: u32 = 0x123;
const GDS_MITG_DIS: u64 = 1 << 4;
const GDS_MITG_LOCK: u64 = 1 << 5;
/// In AMD's BP_CFG.
const BP_SPEC_REDUCE: u64 = 1 << 4;

const RTM: Feature = Feature::new(7, 0, EBX, 11);
const MD_CLEAR: Feature = Feature::new(7, 0, EDX, 10);
const IBRS_AND_IBPB: Feature = Feature::new(7, 0, EDX, 26);
const L1D_FLUSH: Feature = Feature::new(7, 0, EDX, 28);
const ARCH_CAPABILITIES: Feature = Feature::new(7, 0, EDX, 29);
const BHI_CONTROL: Feature = Feature::new(7, 2, EDX, 4);
const AMD_IBPB: Feature = Feature::new(0x8000_0008, 0, EBX, 12);
const AMD_IBRS: Feature = Feature::new(0x8000_0008, 0, EBX, 14);
const AMD_STIBP: Feature = Feature::new(0x8000_0008, 0, EBX, 15);
const AMD_SSBD: Feature = Feature::new(0x8000_0008, 0, EBX, 24);
const AMD_BTC_NO: Feature = Feature::new(0x8000_0008, 0, EBX, 29);
const AMD_VERW_CLEAR: Feature = Feature::new(0x8000_0021, 0, EAX, 5);
const AMD_IBPB_BRTYPE: Feature = Feature::new(0x8000_0021, 0, EAX, 28);
const AMD_SRSO_NO: Feature = Feature::new(0x8000_0021, 0, EAX, 29);
const AMD_SRSO_MSR_FIX: Feature = Feature::new(0x8000_0021, 0, EAX, 31);
const AMD_TSA_SQ_NO: Feature = Feature::new(0x8000_0021, 0, ECX, 1);
const AMD_TSA_L1_NO: Feature = Feature::new(0x8000_0021, 0, ECX, 2);
const AMD_TSA_FILL_NO: Feature = Feature::new(0x8000_0021, 0, ECX, 7);

bitflags! {
    /// IA32_ARCH_CAPABILITIES, with Intel's names.
    #[derive(Clone, Copy)]
    pub(super) struct Arch: u64 {
        const RDCL_NO = 1 << 0;
        const IBRS_ALL = 1 << 1;
        const RSBA = 1 << 2;
        const SKIP_L1DFL_VMENTRY = 1 << 3;
        const MDS_NO = 1 << 5;
        const IF_PSCHANGE_MC_NO = 1 << 6;
        const TAA_NO = 1 << 8;
        const SBDR_SSDP_NO = 1 << 13;
        const FBSDP_NO = 1 << 14;
        const PSDP_NO = 1 << 15;
        const FB_CLEAR = 1 << 17;
        const BHI_NO = 1 << 20;
        const GDS_CTRL = 1 << 25;
        const GDS_NO = 1 << 26;
        const RFDS_NO = 1 << 27;
        const RFDS_CLEAR = 1 << 28;
        const ITS_NO = 1 << 62;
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
        /// Forget branch predictions after each exit.
        const EXIT_IBPB = 1 << 7;
    }

    /// Defences that the CPU keeps up by itself, once they are switched on.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Switches: u32 {
        /// The microcode's defence against Gather Data Sampling.
        const GDS_MITG = 1 << 0;
        /// AMD's defence against SRSO between a guest and the host.
        const BP_SPEC_REDUCE = 1 << 1;
    }

    /// Weaknesses that the CPU gives no means to close.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Weaknesses: u8 {
        const L1TF = 1 << 0;
        const MDS = 1 << 1;
        const BRANCH_TARGET_INJECTION = 1 << 2;
        const BRANCH_HISTORY_INJECTION = 1 << 3;
        const RETBLEED = 1 << 4;
        /// Speculative Return Stack Overflow.
        const SRSO = 1 << 5;
        /// Gather Data Sampling.
        const GDS = 1 << 6;
        /// Indirect Target Selection.
        const ITS = 1 << 7;
    }

    /// Further leaks from the CPU's buffers, which VERW closes only with the right microcode.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct StaleData: u32 {
        const MMIO_STALE_DATA = 1 << 0;
        /// Register File Data Sampling.
        const RFDS = 1 << 1;
        /// Transient Scheduler Attacks.
        const TSA = 1 << 2;
    }
}

/// What `mitigations = "auto"` means on one CPU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mitigations {
    pub defences: Defences,
    pub switches: Switches,
    pub left_open: Weaknesses,
    pub left_stale: StaleData,
}

impl Mitigations {
    pub fn prescribed_for(cpu: &impl Cpu) -> Self {
        let mut plan = Self { defences: Defences::RSB_FILL, ..Self::default() };
        let injection = Weaknesses::BRANCH_TARGET_INJECTION;
        plan.defend(injection, Defences::IBPB, IBRS_AND_IBPB.is_in(cpu) || AMD_IBPB.is_in(cpu));
        plan.defend(injection, Defences::IBRS, has_ibrs(cpu));
        let id = Identity::of(cpu);
        if id.vendor == Vendor::Amd {
            plan.add_amd(cpu, &id);
        } else {
            plan.add_intel_data(cpu, &id);
            plan.add_intel_branches(cpu, &id);
        }
        plan
    }

    fn add_amd(&mut self, cpu: &impl Cpu, id: &Identity) {
        let has = |feature: Feature| feature.is_in(cpu);
        if (0x15..=0x18).contains(&id.family) && !has(AMD_BTC_NO) {
            self.defend(Weaknesses::RETBLEED, Defences::EXIT_IBPB, has(AMD_IBPB));
        }
        if (0x17..=0x1a).contains(&id.family) && !has(AMD_SRSO_NO) {
            if has(AMD_SRSO_MSR_FIX) && !id.is_nested {
                self.switches |= Switches::BP_SPEC_REDUCE;
            } else {
                // From Zen 3 on, IBPB forgets which instructions are branches only with new microcode.
                let is_thorough = id.family < 0x19 || has(AMD_IBPB_BRTYPE) || cpu.accepts_sbpb();
                self.defend(Weaknesses::SRSO, Defences::EXIT_IBPB, has(AMD_IBPB) && is_thorough);
            }
        }
        // That also does the work of IBRS, which Zen 1 and some Zen 2 lack.
        if self.defences.contains(Defences::EXIT_IBPB) {
            self.left_open -= Weaknesses::BRANCH_TARGET_INJECTION;
        }
        let has_verw = has(AMD_VERW_CLEAR) || affected::has_unannounced_verw(cpu, id);
        let says_no = has(AMD_TSA_SQ_NO) && has(AMD_TSA_L1_NO);
        let has_tsa = has_tsa(cpu, id);
        self.defences.set(Defences::VERW, has_verw && (has_tsa || !says_no));
        self.left_stale.set(StaleData::TSA, has_tsa && !has_verw);
    }

    fn add_intel_data(&mut self, cpu: &impl Cpu, id: &Identity) {
        let (has, arch) = (|feature: Feature| feature.is_in(cpu), Arch::of(cpu));
        if !arch.intersects(Arch::RDCL_NO | Arch::SKIP_L1DFL_VMENTRY) {
            self.defend(Weaknesses::L1TF, Defences::L1D_FLUSH, has(L1D_FLUSH));
        }
        if has_mds(cpu) {
            self.defend(Weaknesses::MDS, Defences::VERW, has(MD_CLEAR));
        }
        // Only CPUs that leak stale MMIO or register file data announce these.
        if arch.intersects(Arch::FB_CLEAR | Arch::RFDS_CLEAR) {
            self.defences |= Defences::VERW;
        }
        // The first microcode against MDS clears the fill buffers too, and has no bit to say so.
        let clears_fill_buffers = arch.contains(Arch::FB_CLEAR)
            || has(MD_CLEAR) && has(L1D_FLUSH) && !arch.contains(Arch::MDS_NO);
        if has_mmio_stale_data(cpu, id) && !clears_fill_buffers {
            self.left_stale |= StaleData::MMIO_STALE_DATA;
        }
        if affected::by_rfds(id) && !arch.intersects(Arch::RFDS_NO | Arch::RFDS_CLEAR) {
            self.left_stale |= StaleData::RFDS;
        }

        if arch.contains(Arch::GDS_CTRL) {
            let locked_off = GDS_MITG_DIS | GDS_MITG_LOCK;
            if cpu.msr(IA32_MCU_OPT_CTRL) & locked_off == locked_off {
                self.left_open |= Weaknesses::GDS;
            } else {
                self.switches |= Switches::GDS_MITG;
            }
        } else if affected::by_gds(id) && has(AVX) && !arch.contains(Arch::GDS_NO) {
            self.left_open |= Weaknesses::GDS;
        }
        self.defences.set(Defences::SMALL_CODE_PAGES, !arch.contains(Arch::IF_PSCHANGE_MC_NO));
    }

    fn add_intel_branches(&mut self, cpu: &impl Cpu, id: &Identity) {
        let arch = Arch::of(cpu);
        if arch.contains(Arch::IBRS_ALL) && !arch.contains(Arch::BHI_NO) {
            let history = Weaknesses::BRANCH_HISTORY_INJECTION;
            self.defend(history, Defences::BHI_DIS_S, BHI_CONTROL.is_in(cpu));
        }
        if arch.contains(Arch::RSBA) || affected::by_retbleed(id) {
            self.defend(Weaknesses::RETBLEED, Defences::IBRS, has_ibrs(cpu));
        }
        // Its defence is to place every indirect branch and return in the upper half of a cache line.
        if affected::by_its_from_a_guest(id) && !arch.contains(Arch::ITS_NO) {
            self.left_open |= Weaknesses::ITS;
        }
    }

    fn defend(&mut self, weakness: Weaknesses, defence: Defences, possible: bool) {
        if possible {
            self.defences |= defence;
        } else {
            self.left_open |= weakness;
        }
    }

    /// What turns the switches on. To be made on every CPU.
    pub fn changes(&self) -> impl Iterator<Item = MsrChange> {
        let all = [
            (Switches::GDS_MITG, MsrChange::clear(IA32_MCU_OPT_CTRL, GDS_MITG_DIS)),
            (Switches::BP_SPEC_REDUCE, MsrChange::set(AMD_BP_CFG, BP_SPEC_REDUCE)),
        ];
        all.into_iter().filter(|(switch, _)| self.switches.contains(*switch)).map(|(_, it)| it)
    }

    /// The names of all weaknesses that stay open.
    pub fn open(&self) -> Vec<&'static str> {
        let stale = self.left_stale.iter_names().map(|(name, _)| name);
        self.left_open.iter_names().map(|(name, _)| name).chain(stale).collect()
    }
}

impl Arch {
    fn of(cpu: &impl Cpu) -> Self {
        let exists = ARCH_CAPABILITIES.is_in(cpu);
        Self::from_bits_retain(if exists { cpu.msr(IA32_ARCH_CAPABILITIES) } else { 0 })
    }
}

/// TSX Asynchronous Abort reads the same buffers.
fn has_mds(cpu: &impl Cpu) -> bool {
    let arch = Arch::of(cpu);
    !arch.contains(Arch::MDS_NO) || (RTM.is_in(cpu) && !arch.contains(Arch::TAA_NO))
}

fn has_mmio_stale_data(cpu: &impl Cpu, id: &Identity) -> bool {
    let immune = Arch::SBDR_SSDP_NO | Arch::FBSDP_NO | Arch::PSDP_NO;
    affected::by_mmio_stale_data(id) && !Arch::of(cpu).contains(immune)
}

fn has_tsa(cpu: &impl Cpu, id: &Identity) -> bool {
    match id.zen() {
        Some(Zen::Three | Zen::Four) => !(AMD_TSA_SQ_NO.is_in(cpu) && AMD_TSA_L1_NO.is_in(cpu)),
        Some(Zen::Five) => !AMD_TSA_FILL_NO.is_in(cpu),
        _ => false,
    }
}

/// The weaknesses by which a thread reads what its sibling does while both run. No defence at an
/// entry or an exit closes those.
pub fn leaks_between_threads(cpu: &impl Cpu) -> Vec<&'static str> {
    let id = Identity::of(cpu);
    let is_intel = id.vendor != Vendor::Amd;
    let leaks = [
        ("L1TF", is_intel && !Arch::of(cpu).contains(Arch::RDCL_NO)),
        ("MDS", is_intel && has_mds(cpu)),
        ("MMIO_STALE_DATA", has_mmio_stale_data(cpu, &id)),
        ("TSA", has_tsa(cpu, &id)),
        ("DIV0", id.zen() == Some(Zen::One)),
        // The hypervisor never sets STIBP, which these need beside IBPB.
        ("RETBLEED", matches!(id.zen(), Some(Zen::One | Zen::Two))),
    ];
    leaks.into_iter().filter(|(_, leaks)| *leaks).map(|(name, _)| name).collect()
}

/// Whether the CPU has IA32_SPEC_CTRL. Some Zen 2 have it for STIBP and SSBD alone.
pub fn has_spec_ctrl(cpu: &impl Cpu) -> bool {
    has_ibrs(cpu) || AMD_STIBP.is_in(cpu) || AMD_SSBD.is_in(cpu)
}

fn has_ibrs(cpu: &impl Cpu) -> bool {
    IBRS_AND_IBPB.is_in(cpu) || AMD_IBRS.is_in(cpu)
}

impl fmt::Display for Mitigations {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.defences.is_empty() {
            return f.write_str("off");
        }
        bitflags::parser::to_writer(&self.defences, &mut *f)?;
        self.switches.iter_names().try_for_each(|(name, _)| write!(f, " | {name}"))?;
        let open = self.open();
        if !open.is_empty() {
            write!(f, "; this CPU's microcode has no defence against {}", open.join(" | "))?;
        }
        Ok(())
    }
}
