//! Sets a CPU's frequency, which would else stay wherever firmware left it.
//!
//! The registers are those of Intel's SDM, volume 3, 16.1 and 16.4, and AMD's APM, volume 2, 17.1
//! and 17.6.

use alloc::{vec, vec::Vec};

use super::{Identity, MsrChange, Vendor, intel};
use crate::cpu::{Cpu, EAX, EBX, ECX, EDX, Feature};

const SPEEDSTEP: Feature = Feature::new(1, 0, ECX, 7);
const TURBO: Feature = Feature::new(6, 0, EAX, 1);
const HWP: Feature = Feature::new(6, 0, EAX, 7);
const AMD_P_STATES: Feature = Feature::new(0x8000_0007, 0, EDX, 7);
const AMD_BOOST: Feature = Feature::new(0x8000_0007, 0, EDX, 9);
const AMD_CPPC: Feature = Feature::new(0x8000_0008, 0, EBX, 27);

const PLATFORM_INFO: u32 = 0xce;
const IA32_PERF_CTL: u32 = 0x199;
const IA32_MISC_ENABLE: u32 = 0x1a0;
const TURBO_RATIO_LIMIT: u32 = 0x1ad;
const IA32_PM_ENABLE: u32 = 0x770;
const IA32_HWP_CAPABILITIES: u32 = 0x771;
const IA32_HWP_REQUEST: u32 = 0x774;
const AMD_HWCR: u32 = 0xc001_0015;
const AMD_P_STATE_CONTROL: u32 = 0xc001_0062;
const AMD_CPPC_CAPABILITY: u32 = 0xc001_02b0;
const AMD_CPPC_ENABLE: u32 = 0xc001_02b1;
const AMD_CPPC_REQUEST: u32 = 0xc001_02b3;

/// In IA32_MISC_ENABLE.
const SPEEDSTEP_ENABLE: u64 = 1 << 16;
/// In IA32_PERF_CTL.
const TARGET_RATIO: u64 = 0xff00;
/// In AMD's HWCR.
const BOOST_DISABLE: u64 = 1 << 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Speed {
    /// The highest frequency that the CPU can hold for ever, and no other.
    Fixed,
    /// As fast as heat and power allow while it is busy.
    Boosted,
}

/// The CPU's way of being told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Control {
    #[error("HWP")]
    Hwp,
    #[error("SpeedStep")]
    SpeedStep,
    #[error("CPPC")]
    Cppc,
    #[error("P-states")]
    PStates,
}

impl Control {
    pub fn of(cpu: &impl Cpu) -> Option<Self> {
        let id = Identity::of(cpu);
        match id.vendor {
            _ if id.is_nested => None,
            Vendor::Intel if HWP.is_in(cpu) => Some(Self::Hwp),
            // A Silvermont must be told a voltage with each ratio.
            Vendor::Intel if id.is_intel(&intel::SILVERMONTS) => None,
            Vendor::Intel if has_speedstep(cpu) => Some(Self::SpeedStep),
            Vendor::Amd if AMD_CPPC.is_in(cpu) => Some(Self::Cppc),
            Vendor::Amd if AMD_P_STATES.is_in(cpu) => Some(Self::PStates),
            _ => None,
        }
    }

    /// What turns it on. This comes first, since HWP's capabilities cannot be read before.
    pub fn enable(self) -> Option<MsrChange> {
        match self {
            Self::Hwp => Some(MsrChange::set(IA32_PM_ENABLE, 1)),
            Self::Cppc => Some(MsrChange::set(AMD_CPPC_ENABLE, 1)),
            Self::SpeedStep | Self::PStates => None,
        }
    }

    /// What gives this CPU that speed. Ask on each, since cores have limits of their own.
    pub fn request(self, cpu: &impl Cpu, speed: Speed) -> Vec<MsrChange> {
        let is_fixed = speed == Speed::Fixed;
        // In both requests the other fields stay 0: the CPU chooses between the two limits, and
        // prefers performance to saving energy.
        let limits = |first: u8, second: u8| u64::from(u16::from_le_bytes([first, second]));
        match self {
            Self::Hwp => {
                let [highest, guaranteed, _, lowest, ..] =
                    cpu.msr(IA32_HWP_CAPABILITIES).to_le_bytes();
                let (min, max) =
                    if is_fixed { (guaranteed, guaranteed) } else { (lowest, highest) };
                vec![MsrChange::write(IA32_HWP_REQUEST, limits(min, max))]
            }
            Self::Cppc => {
                let [lowest, _, nominal, highest, ..] = cpu.msr(AMD_CPPC_CAPABILITY).to_le_bytes();
                let (min, max) = if is_fixed { (nominal, nominal) } else { (lowest, highest) };
                vec![MsrChange::write(AMD_CPPC_REQUEST, limits(max, min))]
            }
            Self::SpeedStep => {
                let mut ratio = nominal_ratio(cpu);
                if !is_fixed && TURBO.is_in(cpu) {
                    ratio = ratio.max(cpu.msr(TURBO_RATIO_LIMIT) as u8);
                }
                let value = u64::from(ratio) << 8;
                vec![MsrChange { msr: IA32_PERF_CTL, mask: TARGET_RATIO, value }]
            }
            Self::PStates => {
                // P0 is the nominal frequency, from which the CPU boosts unless it may not.
                let mut changes = vec![MsrChange::write(AMD_P_STATE_CONTROL, 0)];
                // The first Zens boost without saying so (erratum 1076).
                if is_fixed && (AMD_BOOST.is_in(cpu) || Identity::of(cpu).zen().is_some()) {
                    changes.push(MsrChange::set(AMD_HWCR, BOOST_DISABLE));
                }
                changes
            }
        }
    }
}

/// Whoever has turned it off in the firmware's setup wants it off.
fn has_speedstep(cpu: &impl Cpu) -> bool {
    SPEEDSTEP.is_in(cpu)
        && cpu.msr(IA32_MISC_ENABLE) & SPEEDSTEP_ENABLE != 0
        && nominal_ratio(cpu) != 0
}

fn nominal_ratio(cpu: &impl Cpu) -> u8 {
    (cpu.msr(PLATFORM_INFO) >> 8) as u8
}
