//! Tells the kinds of core in a hybrid CPU apart.

const INTEL_LEAF: u32 = 0x1a;
const INTEL_ATOM: u32 = 0x20;
const INTEL_CORE: u32 = 0x40;

const AMD_LEAF: u32 = 0x8000_0026;
const AMD_HETEROGENEOUS: u32 = 1 << 30;
const AMD_PERFORMANCE: u32 = 0;
const AMD_EFFICIENCY: u32 = 1;

/// Equal for cores of one design. The default is that of a CPU which does not say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CoreKind {
    class: Class,
    /// Some CPUs have efficient cores of two generations.
    design: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Class {
    Performance,
    Efficient,
    #[default]
    Unknown,
}

impl CoreKind {
    /// The kind of the core that answers `cpuid`.
    pub fn of(cpuid: impl Fn(u32, u32) -> [u32; 4]) -> Self {
        // Past its last leaf, an Intel CPU answers with another leaf's data.
        let leaf = |number: u32| {
            let exists = number <= cpuid(number & 0x8000_0000, 0)[0];
            if exists { cpuid(number, 0) } else { [0; 4] }
        };
        let [topology, core, ..] = leaf(AMD_LEAF);
        if topology & AMD_HETEROGENEOUS != 0 {
            let class = match core >> 28 {
                AMD_PERFORMANCE => Class::Performance,
                AMD_EFFICIENCY => Class::Efficient,
                _ => Class::Unknown,
            };
            // The lower bits rank cores of one design.
            return Self { class, design: core >> 24 };
        }
        let [design, ..] = leaf(INTEL_LEAF);
        let class = match design >> 24 {
            INTEL_CORE => Class::Performance,
            INTEL_ATOM => Class::Efficient,
            _ => Class::Unknown,
        };
        Self { class, design }
    }

    pub(super) fn name(self) -> &'static str {
        match self.class {
            Class::Performance => "P-core",
            Class::Efficient => "E-core",
            Class::Unknown => "Core",
        }
    }
}
