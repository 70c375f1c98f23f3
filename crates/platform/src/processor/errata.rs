//! Processors' errata that a hypervisor must work around, by family, model and microcode.
//!
//! The bits and revisions are those that Linux 6.12 and Xen use. A guest cannot make up for a
//! missing workaround, since it reaches none of these MSRs.

use alloc::vec::Vec;

use super::{Identity, MsrChange, Vendor, Zen, intel::*};
use crate::cpu::{AMD_BP_CFG, AVX, Cpu, EAX, EBX, ECX, Feature, is_zen_revision_at_least};
use crate::virtualization::Extension;

const CSTATE_CONFIG: u32 = 0xc001_0296;
const LS_CFG: u32 = 0xc001_1020;
const FP_CFG: u32 = 0xc001_1028;
const DE_CFG: u32 = 0xc001_1029;
const DE_CFG2: u32 = 0xc001_10e3;
/// In CSTATE_CONFIG, once for each of its three C-states.
const CC6_ENABLE: u64 = 1 << 6 | 1 << 14 | 1 << 22;

const FMA: Feature = Feature::new(1, 0, ECX, 12);
const TSC_DEADLINE: Feature = Feature::new(1, 0, ECX, 24);
const XSAVE: Feature = Feature::new(1, 0, ECX, 26);
const F16C: Feature = Feature::new(1, 0, ECX, 29);
const RDSEED: Feature = Feature::new(7, 0, EBX, 18);
const XSAVES: Feature = Feature::new(XSAVE_LEAF, 1, EAX, 3);
const LFENCE_ALWAYS_SERIALIZES: Feature = Feature::new(0x8000_0021, 0, EAX, 2);
const XSAVE_LEAF: u32 = 0xd;

#[derive(Clone, Copy)]
pub enum Workaround {
    /// To be made on every CPU.
    Change(MsrChange),
    /// Neither the hypervisor nor a guest is to see this feature.
    Hide(Feature),
}

pub struct Erratum {
    /// For the boot report.
    pub name: &'static str,
    pub workaround: Workaround,
    affects: fn(&Part) -> bool,
}

/// All that decides which errata a CPU has.
struct Part {
    id: Identity,
    microcode: u32,
    lfence_always_serializes: bool,
}

const fn set(name: &'static str, msr: u32, bit: u32, affects: fn(&Part) -> bool) -> Erratum {
    Erratum { name, workaround: Workaround::Change(MsrChange::set(msr, 1 << bit)), affects }
}

const fn hide(name: &'static str, feature: Feature, affects: fn(&Part) -> bool) -> Erratum {
    Erratum { name, workaround: Workaround::Hide(feature), affects }
}

static ERRATA: &[Erratum] = &[
    // The TSC is read behind an LFENCE, and the return predictor's fill ends with one.
    set("LFENCE", DE_CFG, 1, |part| {
        matches!(part.id.amd_family(), Some(0x10 | 0x12..)) && !part.lfence_always_serializes
    }),
    // A division can go wrong.
    set("AMD 665", DE_CFG, 31, |part| part.id.amd_family() == Some(0x12)),
    // Locked instructions beside writes to write-combining memory can hang the core.
    set("AMD 793", LS_CFG, 15, |part| part.id.amd_family() == Some(0x16) && part.id.model <= 0xf),
    // The floating-point divider leaks its state.
    set("AMD-SB-7053", FP_CFG, 9, |part| part.is(Zen::One)),
    // A guest can read others' vector registers.
    set("Zenbleed", DE_CFG, 9, |part| part.is(Zen::Two) && !part.has_any_fix(&ZENBLEED_FIXES)),
    // The op cache can run instructions at a higher privilege.
    set("AMD-SB-7052", AMD_BP_CFG, 33, |part| part.is(Zen::Two)),
    // Instructions that are not branches are predicted as branches.
    set("branch type confusion", DE_CFG2, 1, |part| part.is(Zen::Two)),
    // With SMT on and STIBP off, a core can fetch the wrong instruction bytes.
    set("AMD 1485", AMD_BP_CFG, 5, |part| part.is(Zen::Four)),
    // After some 1,044 days a core no longer wakes from CC6. A plant can run for longer than that.
    Erratum {
        name: "AMD 1474",
        workaround: Workaround::Change(MsrChange::clear(CSTATE_CONFIG, CC6_ENABLE)),
        affects: |part| part.is(Zen::One) || part.is(Zen::Two),
    },
    // XSAVES can leave registers out.
    hide("AMD 1386 (no XSAVES)", XSAVES, |part| {
        (part.is(Zen::One) || part.is(Zen::Two)) && !part.has_any_fix(&XSAVES_FIXES)
    }),
    // RDSEED can give 0 and call it random.
    hide("AMD RDSEED (no RDSEED)", RDSEED, |part| {
        let is_cyan_skillfish = part.is(Zen::Two) && part.id.model == 0x47;
        is_cyan_skillfish || part.is(Zen::Five) && !part.has_any_fix(&RDSEED_FIXES)
    }),
    // The timer can fire early, or never.
    hide("TSC deadline (no deadline timer)", TSC_DEADLINE, |part| {
        part.microcode < first_with_sound_deadline(&part.id)
    }),
];

// For each processor, the first revision of its microcode that does not have the erratum.
const ZENBLEED_FIXES: [u32; 5] = [0x0830_107b, 0x0860_010c, 0x0860_8107, 0x0870_1033, 0x08a0_0009];
const XSAVES_FIXES: [u32; 2] = [0x0800_126e, 0x0830_1052];
const RDSEED_FIXES: [u32; 9] = [
    0x0b00_215a,
    0x0b00_8121,
    0x0b10_1054,
    0x0b20_4037,
    0x0b40_4035,
    0x0b40_4108,
    0x0b60_0037,
    0x0b60_8038,
    0x0b70_0037,
];

impl Part {
    fn is(&self, generation: Zen) -> bool {
        self.id.zen() == Some(generation)
    }

    fn has_any_fix(&self, fixes: &[u32]) -> bool {
        is_zen_revision_at_least(self.microcode, fixes)
    }
}

fn first_with_sound_deadline(id: &Identity) -> u32 {
    if id.vendor != Vendor::Intel || id.family != 6 {
        return 0;
    }
    match (id.model, id.stepping) {
        (HASWELL, _) => 0x22,
        (HASWELL_L, _) => 0x20,
        (HASWELL_G | BROADWELL_G, _) => 0x17,
        (HASWELL_X, 2) => 0x3a,
        (HASWELL_X, 4) => 0x0f,
        (BROADWELL, _) => 0x25,
        (BROADWELL_X, _) => 0x0b00_0020,
        (BROADWELL_D, 2) => 0x11,
        (BROADWELL_D, 3) => 0x0700_000e,
        (BROADWELL_D, 4) => 0x0f00_000c,
        (BROADWELL_D, 5) => 0x0e00_0003,
        (SKYLAKE | SKYLAKE_L, _) => 0xb2,
        (SKYLAKE_X, 3) => 0x0100_0136,
        (SKYLAKE_X, 4) => 0x0200_0014,
        (KABY_LAKE | KABY_LAKE_L, _) => 0x52,
        _ => 0,
    }
}

/// The errata of this CPU, with the microcode that it has now.
pub fn of(cpu: &impl Cpu) -> Vec<&'static Erratum> {
    let id = Identity::of(cpu);
    // Bochs takes the names of real processors, and does not say that it is none of them.
    let is_bochs = matches!(Extension::detect(cpu), Ok(Extension::Vmx(vmx)) if vmx.is_bochs());
    if id.is_nested || is_bochs {
        return Vec::new();
    }
    let lfence_always_serializes = LFENCE_ALWAYS_SERIALIZES.is_in(cpu);
    let part = Part { id, microcode: id.microcode(cpu), lfence_always_serializes };
    let matters = |erratum: &&Erratum| match erratum.workaround {
        Workaround::Change(_) => true,
        Workaround::Hide(feature) => feature.is_in(cpu),
    };
    ERRATA.iter().filter(|erratum| (erratum.affects)(&part)).filter(matters).collect()
}

/// Whether CPUID stops short of leaves that this CPU must have, as "Limit CPUID Maxval" makes it.
pub fn is_cpuid_limited(cpu: &impl Cpu) -> bool {
    XSAVE.is_in(cpu) && cpu.cpuid(0, 0)[EAX] < XSAVE_LEAF
}

/// The features that CPUID announces and that must not be used.
pub fn hidden_features(cpu: &impl Cpu) -> Vec<Feature> {
    let mut hidden = Vec::new();
    for erratum in of(cpu) {
        if let Workaround::Hide(feature) = erratum.workaround {
            hidden.push(feature);
        }
    }
    if is_cpuid_limited(cpu) {
        // Only the missing leaf says how large their state is.
        hidden.extend([XSAVE, AVX, FMA, F16C]);
    }
    hidden
}
