//! The features of AMD's SVM that matter to Bulkhead (APM volume 2, section 15.4).

use alloc::vec::Vec;

use super::{AMD_V_SETTING, Cpu, EDX, Feature, Missing};

pub(super) const VM_CR: u32 = 0xc001_0114;
pub(super) const SVM_DISABLED: u64 = 1 << 4;

const SVM_LEAF: u32 = 0x8000_000a;
const NESTED_PAGING: Feature = Feature::new(SVM_LEAF, 0, EDX, 0);
const NEXT_RIP: Feature = Feature::new(SVM_LEAF, 0, EDX, 3);
const FLUSH_BY_ASID: Feature = Feature::new(SVM_LEAF, 0, EDX, 6);
const DECODE_ASSISTS: Feature = Feature::new(SVM_LEAF, 0, EDX, 7);
const BUS_LOCK_THRESHOLD: Feature = Feature::new(SVM_LEAF, 0, EDX, 29);
const GIGABYTE_PAGES: Feature = Feature::new(0x8000_0001, 0, EDX, 26);

/// The optional parts of SVM. Each has a fallback.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capabilities {
    /// An exit gives the address of the next instruction; else the instruction is decoded.
    pub next_rip: bool,
    /// An exit gives operands and instruction bytes; else they are fetched from the guest.
    pub decode_assists: bool,
    /// One guest's translations can be flushed; else everyone's are.
    pub flush_by_asid: bool,
    pub gigabyte_pages: bool,
    /// A guest exits before it locks the bus; else nothing stops that.
    pub bus_lock_threshold: bool,
}

impl Capabilities {
    pub(super) fn detect(cpu: &impl Cpu) -> Result<Self, Vec<Missing>> {
        let mut missing = Vec::new();
        if cpu.msr(VM_CR) & SVM_DISABLED != 0 {
            missing.push(Missing::Locked { extension: "SVM", setting: AMD_V_SETTING });
        }
        if !NESTED_PAGING.is_in(cpu) {
            missing.push(Missing::Feature("nested paging (NPT)"));
        }
        if !missing.is_empty() {
            return Err(missing);
        }
        Ok(Self {
            next_rip: NEXT_RIP.is_in(cpu),
            decode_assists: DECODE_ASSISTS.is_in(cpu),
            flush_by_asid: FLUSH_BY_ASID.is_in(cpu),
            gigabyte_pages: GIGABYTE_PAGES.is_in(cpu),
            bus_lock_threshold: BUS_LOCK_THRESHOLD.is_in(cpu),
        })
    }
}
