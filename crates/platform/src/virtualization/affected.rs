//! The processors that have a weakness which CPUID does not announce.
//!
//! The models and revisions are those that Linux 6.12 and Xen go by.

use crate::cpu::{Cpu, Identity, intel::*, is_zen_revision_at_least};

/// Skylake's core, from 2015 to 2020.
const SKYLAKES: [u8; 7] =
    [SKYLAKE, SKYLAKE_L, SKYLAKE_X, KABY_LAKE, KABY_LAKE_L, COMET_LAKE, COMET_LAKE_L];
const ICE_LAKES: [u8; 4] = [ICE_LAKE_L, ICE_LAKE_D, ICE_LAKE_X, ROCKET_LAKE];

pub fn by_retbleed(id: &Identity) -> bool {
    id.is_intel(&SKYLAKES) || id.is_intel(&[CANNON_LAKE_L, ICE_LAKE_L, LAKEFIELD, ROCKET_LAKE])
}

pub fn by_gds(id: &Identity) -> bool {
    id.is_intel(&SKYLAKES) || id.is_intel(&ICE_LAKES) || id.is_intel(&[TIGER_LAKE, TIGER_LAKE_L])
}

/// Ice Lake, Tiger Lake and Rocket Lake have ITS too, but not from a guest to the host.
pub fn by_its_from_a_guest(id: &Identity) -> bool {
    id.is_intel(&[COMET_LAKE, COMET_LAKE_L])
        || id.is_intel(&[SKYLAKE_X]) && id.stepping > 0x5
        || id.is_intel(&[KABY_LAKE_L]) && id.stepping > 0xb
        || id.is_intel(&[KABY_LAKE]) && id.stepping > 0xc
}

pub fn by_mmio_stale_data(id: &Identity) -> bool {
    let others = [HASWELL_X, BROADWELL_D, BROADWELL_X, LAKEFIELD];
    [&SKYLAKES[..], &ICE_LAKES, &TREMONTS, &others].iter().any(|models| id.is_intel(models))
}

/// Atom cores have it, and so does every hybrid that may hold some.
pub fn by_rfds(id: &Identity) -> bool {
    let hybrids = [ALDER_LAKE, ALDER_LAKE_L, RAPTOR_LAKE, RAPTOR_LAKE_P, RAPTOR_LAKE_S];
    [&GOLDMONTS[..], &TREMONTS, &[GRACEMONT], &hybrids].iter().any(|models| id.is_intel(models))
}

/// On Zen 3 and 4, VERW clears the buffers from these revisions on, and no bit says so.
pub fn has_unannounced_verw(cpu: &impl Cpu, id: &Identity) -> bool {
    const FIRST: [u32; 16] = [
        0x0a00_11d7,
        0x0a00_123b,
        0x0a00_820d,
        0x0a10_114c,
        0x0a10_124c,
        0x0a10_8109,
        0x0a20_102e,
        0x0a20_1211,
        0x0a40_4108,
        0x0a50_0012,
        0x0a60_120a,
        0x0a70_4108,
        0x0a70_5208,
        0x0a70_8008,
        0x0a70_c008,
        0x0aa0_0216,
    ];
    id.family == 0x19 && !id.is_nested && is_zen_revision_at_least(id.microcode(cpu), &FIRST)
}
