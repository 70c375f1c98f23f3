//! Which of the host's features a guest is shown. A bit that is not here is hidden, so a feature
//! of a future CPU stays hidden until somebody has made it work.

use bulkhead_hal::Capabilities;

pub const EAX: usize = 0;
pub const EBX: usize = 1;
pub const ECX: usize = 2;
pub const EDX: usize = 3;

/// One bit of CPUID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feature {
    pub leaf: u32,
    pub subleaf: u32,
    pub register: usize,
    bit: u8,
}

impl Feature {
    pub const fn mask(self) -> u32 {
        1 << self.bit
    }
}

/// Names the bits of each (leaf, subleaf, register).
macro_rules! features {
    ($(($leaf:literal, $subleaf:literal, $register:ident) { $($name:ident = $bit:literal,)* })*) => {
        $($(pub const $name: Feature =
            Feature { leaf: $leaf, subleaf: $subleaf, register: $register, bit: $bit };)*)*
    };
}

// SDM volume 2A, CPUID, and APM volume 3, appendix E.
features! {
    (1, 0, ECX) {
        SSE3 = 0, PCLMULQDQ = 1, SSSE3 = 9, FMA = 12, CMPXCHG16B = 13, PCID = 17, SSE4_1 = 19,
        SSE4_2 = 20, X2APIC = 21, MOVBE = 22, POPCNT = 23, TSC_DEADLINE = 24, AESNI = 25,
        XSAVE = 26, OSXSAVE = 27, AVX = 28, F16C = 29, RDRAND = 30, HYPERVISOR = 31,
    }
    (1, 0, EDX) {
        FPU = 0, VME = 1, DE = 2, PSE = 3, TSC = 4, MSR = 5, PAE = 6, MCE = 7, CX8 = 8, APIC = 9,
        SEP = 11, MTRR = 12, PGE = 13, MCA = 14, CMOV = 15, PAT = 16, PSE_36 = 17, CLFSH = 19,
        MMX = 23, FXSR = 24, SSE = 25, SSE2 = 26, SS = 27, HTT = 28,
    }
    (6, 0, EAX) {
        ARAT = 2,
    }
    (7, 0, EBX) {
        FSGSBASE = 0, TSC_ADJUST = 1, SGX = 2, BMI1 = 3, AVX2 = 5, FDP_EXCPTN_ONLY = 6, SMEP = 7,
        BMI2 = 8, ERMS = 9, INVPCID = 10, ZERO_FCS_FDS = 13, AVX512F = 16, AVX512DQ = 17,
        RDSEED = 18, ADX = 19, SMAP = 20, AVX512_IFMA = 21, CLFLUSHOPT = 23, CLWB = 24,
        AVX512CD = 28, SHA = 29, AVX512BW = 30, AVX512VL = 31,
    }
    (7, 0, ECX) {
        AVX512_VBMI = 1, UMIP = 2, AVX512_VBMI2 = 6, GFNI = 8, VAES = 9, VPCLMULQDQ = 10,
        AVX512_VNNI = 11, AVX512_BITALG = 12, AVX512_VPOPCNTDQ = 14, RDPID = 22, SGX_LC = 30,
    }
    (7, 0, EDX) {
        FSRM = 4, MD_CLEAR = 10, SERIALIZE = 14, IBRS_IBPB = 26, STIBP = 27, L1D_FLUSH = 28,
        ARCH_CAPABILITIES = 29, SSBD = 31,
    }
    (7, 2, EDX) {
        PSFD = 0, IPRED_CTRL = 1, RRSBA_CTRL = 2, DDPD_U = 3, BHI_CTRL = 4, MCDT_NO = 5,
    }
    (0xd, 1, EAX) {
        XSAVEOPT = 0, XSAVEC = 1, XGETBV1 = 2, XSAVES = 3,
    }
    (0x8000_0001, 0, ECX) {
        LAHF_SAHF = 0, CMP_LEGACY = 1, LZCNT = 5, SSE4A = 6, MISALIGN_SSE = 7, PREFETCHW = 8,
        TOPOLOGY_EXTENSIONS = 22,
    }
    (0x8000_0001, 0, EDX) {
        SYSCALL = 11, NX = 20, MMX_EXT = 22, PAGE_1GB = 26, RDTSCP = 27, LM = 29,
    }
    (0x8000_0007, 0, EDX) {
        INVARIANT_TSC = 8,
    }
    (0x8000_0008, 0, EBX) {
        CLZERO = 0, RSTR_FP_ERR_PTRS = 2, AMD_IBPB = 12, AMD_IBRS = 14, AMD_STIBP = 15,
        STIBP_ALWAYS_ON = 17, IBRS_PREFERRED = 18, IBRS_SAME_MODE = 19, AMD_SSBD = 24,
        SSBD_NOT_REQUIRED = 26, AMD_PSFD = 28, BTC_NO = 29, IBPB_RET = 30,
    }
    (0x8000_0021, 0, EAX) {
        NO_NESTED_DATA_BP = 0, LFENCE_ALWAYS_SERIALIZING = 2, VERW_CLEAR = 5,
        NULL_SELECT_CLEARS_BASE = 6, SBPB = 27, IBPB_BRTYPE = 28, SRSO_NO = 29,
        SRSO_USER_KERNEL_NO = 30,
    }
    (0x8000_0021, 0, ECX) {
        TSA_SQ_NO = 1, TSA_L1_NO = 2, TSA_FILL_NO = 7,
    }
}

/// x87, SSE, AVX and the three parts of AVX-512.
pub const XSAVE_COMPONENTS: u32 = 0xe7;

/// The bits of leaf 1's EDX that AMD repeats in leaf 0x8000_0001.
pub const REPEATED_BY_AMD: u32 = 0x0183_f3ff;

/// Features that need nothing of the back end.
#[rustfmt::skip]
const PLAIN: &[Feature] = &[
    SSE3, PCLMULQDQ, SSSE3, FMA, CMPXCHG16B, PCID, SSE4_1, SSE4_2, MOVBE, POPCNT, AESNI, XSAVE,
    AVX, F16C, RDRAND,
    FPU, VME, DE, PSE, TSC, MSR, PAE, MCE, CX8, SEP, PGE, MCA, CMOV, PAT, PSE_36, CLFSH, MMX,
    FXSR, SSE, SSE2, SS,
    FSGSBASE, BMI1, AVX2, FDP_EXCPTN_ONLY, SMEP, BMI2, ERMS, ZERO_FCS_FDS, AVX512F, AVX512DQ,
    RDSEED, ADX, SMAP, AVX512_IFMA, CLFLUSHOPT, CLWB, AVX512CD, SHA, AVX512BW, AVX512VL,
    AVX512_VBMI, UMIP, AVX512_VBMI2, GFNI, VAES, VPCLMULQDQ, AVX512_VNNI, AVX512_BITALG,
    AVX512_VPOPCNTDQ,
    FSRM, MD_CLEAR, SERIALIZE, L1D_FLUSH, ARCH_CAPABILITIES, MCDT_NO,
    XSAVEOPT, XSAVEC, XGETBV1,
    LAHF_SAHF, LZCNT, SSE4A, MISALIGN_SSE, PREFETCHW, TOPOLOGY_EXTENSIONS,
    SYSCALL, NX, MMX_EXT, PAGE_1GB, LM,
    CLZERO, RSTR_FP_ERR_PTRS, SSBD_NOT_REQUIRED, BTC_NO,
    NO_NESTED_DATA_BP, LFENCE_ALWAYS_SERIALIZING, VERW_CLEAR, NULL_SELECT_CLEARS_BASE, SRSO_NO,
    SRSO_USER_KERNEL_NO, TSA_SQ_NO, TSA_L1_NO, TSA_FILL_NO,
    // IA32_PRED_CMD has no state to switch.
    AMD_IBPB, IBPB_RET, SBPB, IBPB_BRTYPE,
];

/// Each of these promises IA32_SPEC_CTRL.
#[rustfmt::skip]
pub const SPECULATION_CONTROL: &[Feature] = &[
    IBRS_IBPB, STIBP, SSBD, PSFD, IPRED_CTRL, RRSBA_CTRL, DDPD_U, BHI_CTRL,
    AMD_IBRS, AMD_STIBP, STIBP_ALWAYS_ON, IBRS_PREFERRED, IBRS_SAME_MODE, AMD_SSBD, AMD_PSFD,
];

/// Features that are shown if the back end has the capability and the host has them.
pub const PASSED: &[(Capabilities, &[Feature])] = &[
    (Capabilities::empty(), PLAIN),
    (Capabilities::RDTSCP, &[RDTSCP, RDPID]),
    (Capabilities::INVPCID, &[INVPCID]),
    (Capabilities::XSAVES, &[XSAVES]),
    (Capabilities::SPECULATION_CONTROL, SPECULATION_CONTROL),
];

/// Features that the hypervisor provides, whatever the host says. Its own time already rests on an
/// invariant TSC.
pub const EMULATED: &[Feature] = &[APIC, X2APIC, HYPERVISOR, ARAT, TSC_ADJUST, INVARIANT_TSC];
