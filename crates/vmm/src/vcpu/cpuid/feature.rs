//! Which of the host's features a guest is shown. A bit that is not here is hidden, so a feature
//! of a future CPU stays hidden until somebody has made it work.

use crate::arch::Capabilities;

pub const EAX: usize = 0;
pub const EBX: usize = 1;
pub const ECX: usize = 2;
pub const EDX: usize = 3;

/// One or more bits of CPUID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feature {
    pub leaf: u32,
    pub subleaf: u32,
    pub register: usize,
    pub mask: u32,
}

const fn bits(leaf: u32, subleaf: u32, register: usize, numbers: &[u32]) -> Feature {
    let (mut mask, mut index) = (0, 0);
    while index < numbers.len() {
        mask |= 1 << numbers[index];
        index += 1;
    }
    Feature { leaf, subleaf, register, mask }
}

pub const PCID: Feature = bits(1, 0, ECX, &[17]);
pub const XSAVE: Feature = bits(1, 0, ECX, &[26]);
pub const OSXSAVE: Feature = bits(1, 0, ECX, &[27]);
pub const APIC: Feature = bits(1, 0, EDX, &[9]);
pub const MTRR: Feature = bits(1, 0, EDX, &[12]);
pub const MULTI_CORE: Feature = bits(1, 0, EDX, &[28]);
pub const FSGSBASE: Feature = bits(7, 0, EBX, &[0]);
pub const SMEP: Feature = bits(7, 0, EBX, &[7]);
pub const SMAP: Feature = bits(7, 0, EBX, &[20]);
pub const UMIP: Feature = bits(7, 0, ECX, &[2]);
pub const L1D_FLUSH: Feature = bits(7, 0, EDX, &[28]);
pub const ARCH_CAPABILITIES: Feature = bits(7, 0, EDX, &[29]);
pub const XSAVES: Feature = bits(0xd, 1, EAX, &[3]);
pub const RDTSCP: Feature = bits(0x8000_0001, 0, EDX, &[27]);
/// IBRS with IBPB, STIBP and SSBD, as each vendor announces them.
pub const INTEL_SPECULATION: Feature = bits(7, 0, EDX, &[26, 27, 31]);
pub const AMD_SPECULATION: Feature = bits(0x8000_0008, 0, EBX, &[12, 14, 15, 17, 19, 24]);

/// x87, SSE, AVX and the three parts of AVX-512.
pub const XSAVE_COMPONENTS: u32 = 0xe7;

const ALWAYS: Capabilities = Capabilities::empty();

/// Features that are shown if the host has them and the back end has the capability.
pub const PASSED: &[(Feature, Capabilities)] = &[
    // SSE3, PCLMULQDQ, SSSE3, FMA, CMPXCHG16B, SSE4.1, SSE4.2, MOVBE, POPCNT, AES, AVX, F16C, RDRAND
    (bits(1, 0, ECX, &[0, 1, 9, 12, 13, 19, 20, 22, 23, 25, 28, 29, 30]), ALWAYS),
    // FPU, VME, DE, PSE, TSC, MSR, PAE, MCE, CMPXCHG8B, SYSENTER, PGE, MCA, CMOV, PAT, PSE-36
    (bits(1, 0, EDX, &[0, 1, 2, 3, 4, 5, 6, 7, 8, 11, 13, 14, 15, 16, 17]), ALWAYS),
    // CLFLUSH, MMX, FXSAVE, SSE, SSE2, self-snoop
    (bits(1, 0, EDX, &[19, 23, 24, 25, 26, 27]), ALWAYS),
    // BMI1, AVX2, FPU pointer behaviour (6, 13), BMI2, ERMS, RDSEED, ADX, CLFLUSHOPT, CLWB, SHA
    (bits(7, 0, EBX, &[3, 5, 6, 13, 8, 9, 18, 19, 23, 24, 29]), ALWAYS),
    // AVX-512: F, DQ, IFMA, CD, BW, VL; then VBMI, VBMI2, VNNI, BITALG, VPOPCNTDQ
    (bits(7, 0, EBX, &[16, 17, 21, 28, 30, 31]), ALWAYS),
    (bits(7, 0, ECX, &[1, 6, 11, 12, 14]), ALWAYS),
    // GFNI, VAES, VPCLMULQDQ; then fast short REP MOV, VERW clears buffers, SERIALIZE
    (bits(7, 0, ECX, &[8, 9, 10]), ALWAYS),
    (bits(7, 0, EDX, &[4, 10, 14]), ALWAYS),
    // XSAVEOPT, XSAVEC, XGETBV with ECX = 1
    (bits(0xd, 1, EAX, &[0, 1, 2]), ALWAYS),
    // LAHF, LZCNT, SSE4A, misaligned SSE, PREFETCHW
    (bits(0x8000_0001, 0, ECX, &[0, 5, 6, 7, 8]), ALWAYS),
    // SYSCALL, NX, MMX extensions, 1 GiB pages, long mode
    (bits(0x8000_0001, 0, EDX, &[11, 20, 22, 26, 29]), ALWAYS),
    // CLZERO, FPU error pointers always saved, immunity to SSB and to branch type confusion
    (bits(0x8000_0008, 0, EBX, &[0, 2, 26, 29]), ALWAYS),
    (PCID, ALWAYS),
    (XSAVE, ALWAYS),
    (FSGSBASE, ALWAYS),
    (SMEP, ALWAYS),
    (SMAP, ALWAYS),
    (UMIP, ALWAYS),
    (L1D_FLUSH, ALWAYS),
    (ARCH_CAPABILITIES, ALWAYS),
    (RDTSCP, Capabilities::RDTSCP),
    // RDPID
    (bits(7, 0, ECX, &[22]), Capabilities::RDTSCP),
    (bits(7, 0, EBX, &[10]), Capabilities::INVPCID),
    (XSAVES, Capabilities::XSAVES),
    (INTEL_SPECULATION, Capabilities::SPECULATION_CONTROL),
    (AMD_SPECULATION, Capabilities::SPECULATION_CONTROL),
];

/// Features that the hypervisor provides, whatever the host has.
pub const EMULATED: &[Feature] = &[
    APIC,
    // x2APIC, the TSC-deadline timer, and the presence of a hypervisor
    bits(1, 0, ECX, &[21, 24, 31]),
    // The APIC timer never stops.
    bits(6, 0, EAX, &[2]),
    // IA32_TSC_ADJUST
    bits(7, 0, EBX, &[1]),
    // An invariant TSC, which the hypervisor's own time rests on.
    bits(0x8000_0007, 0, EDX, &[8]),
];
