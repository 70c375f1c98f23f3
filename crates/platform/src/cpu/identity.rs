//! Which processor this is.

use core::fmt;

use super::{Cpu, EAX, EBX, ECX, Feature};

/// Intel's IA32_BIOS_SIGN_ID, and AMD's PATCH_LEVEL.
const MICROCODE_REVISION: u32 = 0x8b;
const HYPERVISOR: Feature = Feature::new(1, 0, ECX, 31);

/// The models of Intel's family 6 that some decision names. The names are those that Linux uses.
pub mod intel {
    pub const HASWELL: u8 = 0x3c;
    pub const HASWELL_X: u8 = 0x3f;
    pub const HASWELL_L: u8 = 0x45;
    pub const HASWELL_G: u8 = 0x46;
    pub const BROADWELL: u8 = 0x3d;
    pub const BROADWELL_G: u8 = 0x47;
    pub const BROADWELL_X: u8 = 0x4f;
    pub const BROADWELL_D: u8 = 0x56;
    pub const SKYLAKE_L: u8 = 0x4e;
    pub const SKYLAKE: u8 = 0x5e;
    /// Also Cascade Lake, from stepping 6.
    pub const SKYLAKE_X: u8 = 0x55;
    /// These two are also Coffee Lake and Whiskey Lake.
    pub const KABY_LAKE_L: u8 = 0x8e;
    pub const KABY_LAKE: u8 = 0x9e;
    pub const COMET_LAKE: u8 = 0xa5;
    pub const COMET_LAKE_L: u8 = 0xa6;
    pub const CANNON_LAKE_L: u8 = 0x66;
    pub const ICE_LAKE_X: u8 = 0x6a;
    pub const ICE_LAKE_D: u8 = 0x6c;
    pub const ICE_LAKE_L: u8 = 0x7e;
    pub const ROCKET_LAKE: u8 = 0xa7;
    pub const TIGER_LAKE_L: u8 = 0x8c;
    pub const TIGER_LAKE: u8 = 0x8d;
    pub const LAKEFIELD: u8 = 0x8a;
    pub const ALDER_LAKE: u8 = 0x97;
    pub const ALDER_LAKE_L: u8 = 0x9a;
    pub const RAPTOR_LAKE: u8 = 0xb7;
    pub const RAPTOR_LAKE_P: u8 = 0xba;
    pub const RAPTOR_LAKE_S: u8 = 0xbf;
    /// Silvermont and Airmont, from Bay Trail to Braswell.
    pub const SILVERMONTS: [u8; 6] = [0x37, 0x4a, 0x4c, 0x4d, 0x5a, 0x75];
    /// Apollo Lake, Denverton and Gemini Lake.
    pub const GOLDMONTS: [u8; 3] = [0x5c, 0x5f, 0x7a];
    pub const ELKHART_LAKE: u8 = 0x96;
    /// Snow Ridge, Elkhart Lake and Jasper Lake.
    pub const TREMONTS: [u8; 3] = [0x86, ELKHART_LAKE, 0x9c];
    /// Alder Lake N.
    pub const GRACEMONT: u8 = 0xbe;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vendor {
    Intel,
    /// Also Hygon, whose family 0x18 is a Zen 1.
    Amd,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zen {
    One,
    Two,
    Three,
    Four,
    Five,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub vendor: Vendor,
    /// EAX of leaf 1, which holds the next three.
    pub signature: u32,
    pub family: u16,
    pub model: u8,
    pub stepping: u8,
    /// Another hypervisor runs beneath, and it alone sets the processor up.
    pub is_nested: bool,
}

impl Identity {
    pub fn of(cpu: &impl Cpu) -> Self {
        let vendor = match &cpu.cpuid(0, 0)[EBX].to_le_bytes() {
            b"Genu" => Vendor::Intel,
            b"Auth" | b"Hygo" => Vendor::Amd,
            _ => Vendor::Other,
        };
        let signature = cpu.cpuid(1, 0)[EAX];
        let nibble = |shift: u32| (signature >> shift) as u8 & 0xf;
        let mut family = u16::from(nibble(8));
        if family == 0xf {
            family += (signature >> 20) as u16 & 0xff;
        }
        let high_model = if family >= 6 { nibble(16) } else { 0 };
        let (model, stepping) = (high_model << 4 | nibble(4), nibble(0));
        Self { vendor, signature, family, model, stepping, is_nested: HYPERVISOR.is_in(cpu) }
    }

    /// The revision of its microcode. Intel's shows only after a CPUID that followed a write of 0.
    pub fn microcode(&self, cpu: &impl Cpu) -> u32 {
        let register = cpu.msr(MICROCODE_REVISION);
        if self.vendor == Vendor::Amd { register as u32 } else { (register >> 32) as u32 }
    }

    /// Whether it is one of these models of Intel's family 6.
    pub fn is_intel(&self, models: &[u8]) -> bool {
        self.vendor == Vendor::Intel && self.family == 6 && models.contains(&self.model)
    }

    /// Its family, if it is AMD's.
    pub fn amd_family(&self) -> Option<u16> {
        (self.vendor == Vendor::Amd).then_some(self.family)
    }

    pub fn zen(&self) -> Option<Zen> {
        match (self.amd_family()?, self.model) {
            (0x17, 0x00..=0x2f | 0x50..=0x5f) | (0x18, _) => Some(Zen::One),
            (0x17, _) => Some(Zen::Two),
            (0x19, 0x00..=0x0f | 0x20..=0x5f) => Some(Zen::Three),
            (0x19, _) => Some(Zen::Four),
            (0x1a, 0x00..=0x4f | 0x60..=0x7f | 0xd0..=0xd7) => Some(Zen::Five),
            _ => None,
        }
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { family, model, stepping, .. } = self;
        write!(f, "family {family:#x}, model {model:#x}, stepping {stepping}")
    }
}

/// On a Zen, all but the last byte of a revision names the processor that it is for.
pub(crate) fn is_zen_revision_at_least(revision: u32, least: &[u32]) -> bool {
    least.iter().any(|&least| least >> 8 == revision >> 8 && revision >= least)
}
