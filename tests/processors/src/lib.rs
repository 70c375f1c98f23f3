//! What real processors answer to CPUID and RDMSR, for testing decisions that no emulator reaches.
//!
//! The figures are from the InstLatx64 collection (<http://instlatx64.atw.hu>), and each processor
//! names its dump. Only the leaves and MSRs that Bulkhead reads are here; others read as zero. The
//! dumps lack VMX's capability MSRs, AMD's configuration MSRs, and leaf 0x10 beyond subleaf 1.

mod amd;
mod intel;
pub mod microcode;

use std::borrow::Cow;

pub use amd::*;
use bulkhead_platform::virtualization::Cpu;
pub use intel::*;

pub const EAX: usize = 0;
pub const EBX: usize = 1;
pub const ECX: usize = 2;
pub const EDX: usize = 3;

pub const ALL: [Processor; 19] = [
    BROADWELL_XEON_D,
    SKYLAKE_2015,
    SKYLAKE,
    CASCADE_LAKE_XEON,
    ELKHART_LAKE,
    TIGER_LAKE,
    ALDER_LAKE_P_CORE,
    ALDER_LAKE_E_CORE,
    RAPTOR_LAKE,
    ICE_LAKE_XEON,
    SAPPHIRE_RAPIDS_XEON,
    ZEN_1,
    ZEN_1_EMBEDDED,
    ZEN_2_MOBILE,
    ZEN_2,
    ZEN_3,
    ZEN_4,
    ZEN_4_EPYC,
    ZEN_5,
];

/// One logical CPU.
#[derive(Clone, Debug)]
pub struct Processor {
    pub name: &'static str,
    /// Leaf, subleaf, and EAX to EDX.
    leaves: Cow<'static, [(u32, u32, [u32; 4])]>,
    msrs: Cow<'static, [(u32, u64)]>,
}

impl Processor {
    const fn new(
        name: &'static str,
        leaves: &'static [(u32, u32, [u32; 4])],
        msrs: &'static [(u32, u64)],
    ) -> Self {
        Self { name, leaves: Cow::Borrowed(leaves), msrs: Cow::Borrowed(msrs) }
    }

    /// The MSR, if the dump has it.
    pub fn read_msr(&self, index: u32) -> Option<u64> {
        self.msrs.iter().find(|(other, _)| *other == index).map(|(_, value)| *value)
    }

    /// The same processor with another value in an MSR, as other microcode or firmware would leave.
    pub fn with_msr(mut self, index: u32, value: u64) -> Self {
        self.msrs.to_mut().insert(0, (index, value));
        self
    }

    /// The same processor with other values in a leaf.
    pub fn with_leaf(mut self, leaf: u32, subleaf: u32, edit: impl FnOnce(&mut [u32; 4])) -> Self {
        let mut values = self.cpuid(leaf, subleaf);
        edit(&mut values);
        self.leaves.to_mut().insert(0, (leaf, subleaf, values));
        self
    }

    /// The same processor as a guest of another hypervisor sees it.
    pub fn nested(self) -> Self {
        self.with_leaf(1, 0, |values| values[ECX] |= 1 << 31)
    }
}

impl Cpu for Processor {
    fn cpuid(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        const WITH_SUBLEAVES: [u32; 10] =
            [4, 7, 0xb, 0xd, 0x10, 0x12, 0x1f, 0x8000_001d, 0x8000_0020, 0x8000_0026];
        let subleaf = if WITH_SUBLEAVES.contains(&leaf) { subleaf } else { 0 };
        let found = self.leaves.iter().find(|entry| (entry.0, entry.1) == (leaf, subleaf));
        found.map_or([0; 4], |entry| entry.2)
    }

    fn msr(&self, index: u32) -> u64 {
        self.read_msr(index).unwrap_or(0)
    }
}
