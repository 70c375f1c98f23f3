//! What each bit of CPUID promises, by the SDM's volume 2A and the APM's volume 3, appendix E.
//!
//! The tables are written from the manuals, and take nothing from the hypervisor's own.

use Need::{Cr4, Leaf, Msr, ReadOnlyMsr, Xcr0};
use bulkhead_processors::{EAX, EBX, ECX, EDX};

use super::probe::{Probe, in_every_guest};

/// A leaf, a subleaf and a register.
type Word = (u32, u32, usize);

const BASIC_ECX: Word = (1, 0, ECX);
const BASIC_EDX: Word = (1, 0, EDX);
const POWER: Word = (6, 0, EAX);
const MORE_EBX: Word = (7, 0, EBX);
const MORE_ECX: Word = (7, 0, ECX);
const MORE_EDX: Word = (7, 0, EDX);
const SPECULATION: Word = (7, 2, EDX);
const XSAVE: Word = (0xd, 1, EAX);
const AMD_ECX: Word = (0x8000_0001, 0, ECX);
const AMD_EDX: Word = (0x8000_0001, 0, EDX);
const AMD_POWER: Word = (0x8000_0007, 0, EDX);
const AMD_SIZES: Word = (0x8000_0008, 0, EBX);
const AMD_MORE: Word = (0x8000_0021, 0, EAX);

#[derive(Clone, Copy, Debug)]
enum Need {
    Msr(u32),
    ReadOnlyMsr(u32),
    Cr4(u8),
    /// A value that XSETBV takes. Each component in it has a subleaf of leaf 0xd.
    Xcr0(u64),
    Leaf(u32, u32),
}

const SPEC_CTRL: Need = Msr(0x48);
const PRED_CMD: Need = Msr(0x49);
const AVX: Need = Xcr0(7);
const AVX_512: Need = Xcr0(0xe7);

/// A guest that is shown one of these bits can use all of that.
#[rustfmt::skip]
const PROMISES: &[(&str, Word, &[u8], &[Need])] = &[
    ("VME", BASIC_EDX, &[1], &[Cr4(0), Cr4(1)]),
    ("DE", BASIC_EDX, &[2], &[Cr4(3)]),
    ("PSE", BASIC_EDX, &[3, 17], &[Cr4(4)]),
    ("TSC", BASIC_EDX, &[4], &[Cr4(2), Msr(0x10)]),
    ("PAE", BASIC_EDX, &[6], &[Cr4(5)]),
    ("MCE", BASIC_EDX, &[7], &[Cr4(6), ReadOnlyMsr(0), ReadOnlyMsr(1)]),
    ("APIC", BASIC_EDX, &[9], &[Msr(0x1b)]),
    ("SEP", BASIC_EDX, &[11], &[Msr(0x174), Msr(0x175), Msr(0x176)]),
    ("MTRR", BASIC_EDX, &[12], &[ReadOnlyMsr(0xfe), Msr(0x2ff), Msr(0x200), Msr(0x20f), Msr(0x250), Msr(0x259), Msr(0x26f)]),
    ("PGE", BASIC_EDX, &[13], &[Cr4(7)]),
    ("MCA", BASIC_EDX, &[14], &[ReadOnlyMsr(0x179), Msr(0x17a)]),
    ("PAT", BASIC_EDX, &[16], &[Msr(0x277)]),
    ("FXSR", BASIC_EDX, &[24], &[Cr4(9)]),
    ("SSE", BASIC_EDX, &[25], &[Cr4(10)]),
    ("VMX", BASIC_ECX, &[5], &[Cr4(13), ReadOnlyMsr(0x480)]),
    ("SMX", BASIC_ECX, &[6], &[Cr4(14)]),
    ("PDCM", BASIC_ECX, &[15], &[ReadOnlyMsr(0x345)]),
    ("PCID", BASIC_ECX, &[17], &[Cr4(17)]),
    ("x2APIC", BASIC_ECX, &[21], &[Msr(0x1b), Leaf(0xb, 0)]),
    ("TSC deadline", BASIC_ECX, &[24], &[Msr(0x6e0)]),
    ("XSAVE", BASIC_ECX, &[26], &[Cr4(18), Xcr0(3), Leaf(0xd, 0)]),
    ("AVX", BASIC_ECX, &[12, 28, 29], &[AVX]),
    ("hypervisor", BASIC_ECX, &[31], &[Leaf(0x4000_0000, 0), Leaf(0x4000_0010, 0)]),
    ("HWP", POWER, &[7], &[Msr(0x770)]),
    ("FSGSBASE", MORE_EBX, &[0], &[Cr4(16)]),
    ("TSC_ADJUST", MORE_EBX, &[1], &[Msr(0x3b)]),
    ("SGX", MORE_EBX, &[2], &[Leaf(0x12, 0), Leaf(0x12, 2)]),
    ("AVX2", MORE_EBX, &[5], &[AVX]),
    ("SMEP", MORE_EBX, &[7], &[Cr4(20)]),
    ("MPX", MORE_EBX, &[14], &[Xcr0(0x1b), Msr(0xd90)]),
    ("AVX-512", MORE_EBX, &[16, 17, 21, 28, 30, 31], &[AVX_512]),
    ("SMAP", MORE_EBX, &[20], &[Cr4(21)]),
    ("AVX-512", MORE_ECX, &[1, 6, 11, 12, 14], &[AVX_512]),
    ("UMIP", MORE_ECX, &[2], &[Cr4(11)]),
    ("PKU", MORE_ECX, &[3], &[Cr4(22), Xcr0(0x203)]),
    ("CET", MORE_ECX, &[7], &[Cr4(23), Msr(0x6a0)]),
    ("VAES and VPCLMULQDQ", MORE_ECX, &[9, 10], &[AVX]),
    ("LA57", MORE_ECX, &[16], &[Cr4(12)]),
    ("RDPID", MORE_ECX, &[22], &[Msr(0xc000_0103)]),
    ("SGX launch control", MORE_ECX, &[30], &[ReadOnlyMsr(0x8c), ReadOnlyMsr(0x8f)]),
    ("SRBDS_CTRL", MORE_EDX, &[9], &[Msr(0x123)]),
    ("AMX", MORE_EDX, &[24], &[Xcr0(0x6_0003)]),
    ("IBRS and IBPB", MORE_EDX, &[26], &[SPEC_CTRL, PRED_CMD]),
    ("STIBP and SSBD", MORE_EDX, &[27, 31], &[SPEC_CTRL]),
    ("L1D_FLUSH", MORE_EDX, &[28], &[Msr(0x10b)]),
    ("ARCH_CAPABILITIES", MORE_EDX, &[29], &[ReadOnlyMsr(0x10a)]),
    ("CORE_CAPABILITIES", MORE_EDX, &[30], &[ReadOnlyMsr(0xcf)]),
    ("controls of prediction", SPECULATION, &[0, 1, 2, 3, 4], &[SPEC_CTRL]),
    ("XSAVES", XSAVE, &[3], &[Msr(0xda0)]),
    ("OSVW", AMD_ECX, &[9], &[Msr(0xc001_0140)]),
    ("topology extensions", AMD_ECX, &[22], &[Leaf(0x8000_001d, 0)]),
    ("SYSCALL", AMD_EDX, &[11], &[Msr(0xc000_0080), Msr(0xc000_0081), Msr(0xc000_0084)]),
    ("NX", AMD_EDX, &[20], &[Msr(0xc000_0080)]),
    ("RDTSCP", AMD_EDX, &[27], &[Msr(0xc000_0103)]),
    ("long mode", AMD_EDX, &[29], &[Msr(0xc000_0081), Msr(0xc000_0082), Msr(0xc000_0083), Msr(0xc000_0084)]),
    ("long mode", AMD_EDX, &[29], &[Msr(0xc000_0100), Msr(0xc000_0101), Msr(0xc000_0102)]),
    ("IBPB", AMD_SIZES, &[12, 30], &[PRED_CMD]),
    ("IBRS, STIBP, SSBD and PSFD", AMD_SIZES, &[14, 15, 17, 18, 19, 24, 28], &[SPEC_CTRL]),
    ("VIRT_SSBD", AMD_SIZES, &[25], &[Msr(0xc001_011f)]),
    ("SBPB and IBPB_BRTYPE", AMD_MORE, &[27, 28], &[PRED_CMD]),
];

/// The bits that promise only instructions which never exit, or that only describe the CPU.
#[rustfmt::skip]
const SELF_CONTAINED: &[(Word, &[u8])] = &[
    (BASIC_ECX, &[0, 1, 9, 13, 19, 20, 22, 23, 25, 27, 30]),
    (BASIC_EDX, &[0, 5, 8, 15, 19, 23, 26, 27, 28]),
    (POWER, &[2]),
    ((6, 0, ECX), &[]),
    (MORE_EBX, &[3, 6, 8, 9, 10, 13, 18, 19, 23, 24, 29]),
    (MORE_ECX, &[8]),
    (MORE_EDX, &[4, 10, 14]),
    ((7, 1, EAX), &[]),
    ((7, 1, EDX), &[]),
    (SPECULATION, &[5]),
    ((0xa, 0, EAX), &[]),
    (XSAVE, &[0, 1, 2]),
    ((0xd, 1, ECX), &[]),
    (AMD_ECX, &[0, 1, 5, 6, 7, 8]),
    // Bits 0 to 9, 12 to 17, 23 and 24 repeat leaf 1.
    (AMD_EDX, &[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 13, 14, 15, 16, 17, 22, 23, 24, 26]),
    ((0x8000_0007, 0, EBX), &[]),
    (AMD_POWER, &[8]),
    (AMD_SIZES, &[0, 2, 26, 29]),
    ((0x8000_001f, 0, EAX), &[]),
    (AMD_MORE, &[0, 2, 5, 6, 29, 30]),
    ((0x8000_0021, 0, ECX), &[1, 2, 7]),
];

fn mask(bits: &[u8]) -> u32 {
    bits.iter().map(|bit| 1 << bit).sum()
}

fn word(guest: &mut Probe, (leaf, subleaf, register): Word) -> u32 {
    guest.cpuid(leaf, subleaf)[register]
}

fn has(guest: &mut Probe, need: Need) -> bool {
    match need {
        Msr(msr) => guest.reads(msr) && guest.writes(msr),
        ReadOnlyMsr(msr) => guest.reads(msr),
        Cr4(bit) => guest.sets_cr4(bit),
        Xcr0(bits) => {
            let mut components = (2..32).filter(|component| bits >> component & 1 != 0);
            guest.sets_xcr0(bits) && components.all(|component| has(guest, Leaf(0xd, component)))
        }
        Leaf(leaf, subleaf) => guest.cpuid(leaf, subleaf) != [0; 4],
    }
}

/// Each need, with the name of its feature and whether the guest is shown that.
fn needs(guest: &mut Probe) -> Vec<(&'static str, Need, bool)> {
    let of_row = |&(name, place, bits, needs): &(_, _, _, &'static [Need])| {
        let is_shown = word(guest, place) & mask(bits) != 0;
        needs.iter().map(move |&need| (name, need, is_shown))
    };
    PROMISES.iter().flat_map(of_row).collect()
}

pub fn broken_promises(guest: &mut Probe) -> Vec<String> {
    let promised = needs(guest).into_iter().filter(|&(.., is_shown)| is_shown);
    let broken = promised.filter(|&(_, need, _)| !has(guest, need));
    broken.map(|(name, need, _)| format!("{name} is shown without {need:x?}")).collect()
}

#[test]
fn all_that_a_shown_bit_promises_works() {
    in_every_guest(broken_promises);
}

#[test]
fn what_no_shown_bit_promises_is_refused() {
    in_every_guest(|guest| {
        let needs = needs(guest);
        let same = |one: Need, other: Need| format!("{one:?}") == format!("{other:?}");
        let is_promised = |need| needs.iter().any(|&(_, other, shown)| shown && same(need, other));
        let usable = needs.iter().filter(|&&(_, need, _)| !is_promised(need) && has(guest, need));
        usable.map(|(name, need, _)| format!("{name} is hidden, but has {need:x?}")).collect()
    });
}

#[test]
fn no_bit_is_shown_whose_promises_are_not_known() {
    in_every_guest(|guest| {
        let unknown = SELF_CONTAINED.iter().filter_map(|&(place, bits)| {
            let rows = PROMISES.iter().filter(|row| row.1 == place);
            let known = rows.fold(mask(bits), |known, row| known | mask(row.2));
            let others = word(guest, place) & !known;
            (others != 0).then(|| format!("{place:x?} has the bits {others:#x}"))
        });
        unknown.collect()
    });
}

#[test]
fn the_xsave_area_holds_every_component_that_is_offered() {
    in_every_guest(|guest| {
        let [components, _, largest, _] = guest.cpuid(0xd, 0);
        assert!(guest.sets_xcr0(components.into()));
        let offered = (2..32).filter(|component| components >> component & 1 != 0);
        let ends = offered.map(|component| guest.cpuid(0xd, component)).map(|it| it[0] + it[1]);
        let needed = ends.max().unwrap_or(576);
        let sizes = [largest, guest.cpuid(0xd, 0)[EBX]];
        Vec::from_iter((sizes != [needed; 2]).then(|| format!("{sizes:?} instead of {needed}")))
    });
}
