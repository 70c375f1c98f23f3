//! A CPU as decisions see it: what it answers, which processor it is, and changes to its MSRs.

mod identity;

pub(crate) use identity::is_zen_revision_at_least;
pub use identity::{Identity, Vendor, Zen, intel};

/// Holds workarounds for errata and a defence alike.
pub(crate) const AMD_BP_CFG: u32 = 0xc001_102e;
pub(crate) const AVX: Feature = Feature::new(1, 0, ECX, 28);

/// The two instructions that describe a CPU.
pub trait Cpu {
    /// EAX, EBX, ECX and EDX of a leaf.
    fn cpuid(&self, leaf: u32, subleaf: u32) -> [u32; 4];
    /// Reads an MSR. Like the instruction, it faults on one that does not exist.
    fn msr(&self, index: u32) -> u64;
    /// Whether PRED_CMD takes its SBPB bit. On Zen 3 and 4, only that shows microcode against SRSO.
    fn accepts_sbpb(&self) -> bool {
        false
    }
}

/// One bit of CPUID.
#[derive(Clone, Copy)]
pub struct Feature {
    leaf: u32,
    subleaf: u32,
    register: usize,
    bit: u32,
}

pub(crate) const EAX: usize = 0;
pub(crate) const EBX: usize = 1;
pub(crate) const ECX: usize = 2;
pub(crate) const EDX: usize = 3;

impl Feature {
    pub(crate) const fn new(leaf: u32, subleaf: u32, register: usize, bit: u32) -> Self {
        Self { leaf, subleaf, register, bit }
    }

    /// Clears its bit in `values`, if they are its leaf's.
    pub fn remove_from(self, leaf: u32, subleaf: u32, values: &mut [u32; 4]) {
        // Leaf 1 has no subleaves, and ignores ECX.
        if leaf == self.leaf && (subleaf == self.subleaf || leaf == 1) {
            values[self.register] &= !(1 << self.bit);
        }
    }

    pub(crate) fn is_in(self, cpu: &impl Cpu) -> bool {
        // Past its last leaf, an Intel CPU answers with another leaf's data.
        let last_leaf = cpu.cpuid(self.leaf & 0x8000_0000, 0)[EAX];
        self.leaf <= last_leaf
            && cpu.cpuid(self.leaf, self.subleaf)[self.register] & (1 << self.bit) != 0
    }
}

/// Bits to change in an MSR. The others keep their values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MsrChange {
    pub msr: u32,
    pub mask: u64,
    pub value: u64,
}

impl MsrChange {
    pub const fn set(msr: u32, bits: u64) -> Self {
        Self { msr, mask: bits, value: bits }
    }

    pub const fn clear(msr: u32, bits: u64) -> Self {
        Self { msr, mask: bits, value: 0 }
    }

    pub const fn write(msr: u32, value: u64) -> Self {
        Self { msr, mask: u64::MAX, value }
    }

    pub fn applied_to(self, old: u64) -> u64 {
        old & !self.mask | self.value
    }
}
