//! Processors that we cannot try, as what they answer to CPUID and RDMSR.

mod caches;
mod errata;
mod frequency;
mod machine_checks;
mod microcode;
mod mitigations;
mod topology;

const MICROCODE_REVISION: u32 = 0x8b;
