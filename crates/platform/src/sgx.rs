//! Whether a CPU can run SGX enclaves, and which pages of its enclave page cache (EPC) are left.
//!
//! Firmware sets the EPC aside and locks it, and CPUID's leaf 0x12 lists its sections (SDM volume 3,
//! "Discovering Support for Intel SGX"). No function here reads an MSR that the CPU has not announced.

use alloc::vec::Vec;
use core::ops::Range;

use thiserror::Error;
use x86::msr::IA32_FEATURE_CONTROL;

use crate::PAGE;
use crate::cpu::Cpu;

const SGX_LEAF: u32 = 0x12;
const FIRST_SECTION: u32 = 2;
/// Each socket has a section. This ends the search on a CPU that lists them without end.
const MAX_SECTIONS: u32 = 16;

/// In leaf 7's EBX and ECX.
const SGX: u32 = 1 << 2;
const SGX_LC: u32 = 1 << 30;
/// In leaf 0x12's EAX.
const SGX1: u32 = 1 << 0;
const SUBLEAF_TYPE: u32 = 0xf;
const EPC_SECTION: u32 = 1;

/// In IA32_FEATURE_CONTROL.
const LOCKED: u64 = 1 << 0;
const LAUNCH_CONTROL_ENABLED: u64 = 1 << 17;
const SGX_ENABLED: u64 = 1 << 18;

/// Why a VM cannot have its part of the EPC.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum NoEpc {
    #[error("this CPU shows no SGX")]
    NoSgx,
    #[error(
        "the firmware has not turned SGX on: set \"Software Guard Extensions\" to \"Enabled\" in its \
         setup, and not to \"Software Controlled\""
    )]
    TurnedOff,
    #[error(
        "the board has {} KiB of it left: give the VMs less, or raise \"PRMRR Size\" in the \
         firmware's setup",
        left / 1024
    )]
    TooLittle { left: u64 },
}

/// The part of the EPC that no VM has yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Epc {
    free: Vec<Range<u64>>,
}

impl Epc {
    pub fn detect(cpu: &impl Cpu) -> Result<Self, NoEpc> {
        let cpuid = |leaf, subleaf| cpu.cpuid(leaf, subleaf);
        if !has_sgx(cpuid) {
            return Err(NoEpc::NoSgx);
        }
        let free = sections(cpuid);
        if free.is_empty() || !is_locked_with(cpu, SGX_ENABLED) {
            return Err(NoEpc::TurnedOff);
        }
        Ok(Self { free })
    }

    /// Takes the lowest `size` bytes that are left, in whole pages. They may span several sections.
    pub fn take(&mut self, size: u64) -> Result<Vec<Range<u64>>, NoEpc> {
        let left = self.free.iter().map(|section| section.end - section.start).sum();
        let wanted = size.checked_next_multiple_of(PAGE).filter(|&wanted| wanted <= left);
        let mut wanted = wanted.ok_or(NoEpc::TooLittle { left })?;
        let mut pieces = Vec::new();
        for section in &mut self.free {
            let piece = section.start..section.end.min(section.start + wanted);
            (section.start, wanted) = (piece.end, wanted - (piece.end - piece.start));
            pieces.extend(Some(piece).filter(|piece| !piece.is_empty()));
        }
        Ok(pieces)
    }
}

/// The EPC's physical addresses. There are none unless firmware has turned SGX on.
pub fn sections(cpuid: impl Fn(u32, u32) -> [u32; 4]) -> Vec<Range<u64>> {
    if !has_encls(&cpuid) {
        return Vec::new();
    }
    let join = |low: u32, high: u32| u64::from(high & 0xf_ffff) << 32 | u64::from(low & !0xfff);
    (FIRST_SECTION..FIRST_SECTION + MAX_SECTIONS)
        .map(|subleaf| cpuid(SGX_LEAF, subleaf))
        .take_while(|[eax, ..]| eax & SUBLEAF_TYPE == EPC_SECTION)
        .map(|[eax, ebx, ecx, edx]| join(eax, ebx)..join(eax, ebx) + join(ecx, edx))
        .filter(|section| !section.is_empty())
        .collect()
}

/// Whether ENCLS is an instruction.
fn has_encls(cpuid: impl Fn(u32, u32) -> [u32; 4]) -> bool {
    has_sgx(&cpuid) && cpuid(SGX_LEAF, 0)[0] & SGX1 != 0
}

/// Whether software may write the hash of the key that signs the launch enclave.
pub fn has_launch_control(cpu: &impl Cpu) -> bool {
    has_encls(|leaf, subleaf| cpu.cpuid(leaf, subleaf))
        && cpu.cpuid(7, 0)[2] & SGX_LC != 0
        && is_locked_with(cpu, SGX_ENABLED | LAUNCH_CONTROL_ENABLED)
}

fn has_sgx(cpuid: impl Fn(u32, u32) -> [u32; 4]) -> bool {
    cpuid(0, 0)[0] >= SGX_LEAF && cpuid(7, 0)[1] & SGX != 0
}

/// Those bits count only once the MSR is locked.
fn is_locked_with(cpu: &impl Cpu, bits: u64) -> bool {
    cpu.msr(IA32_FEATURE_CONTROL) & (LOCKED | bits) == LOCKED | bits
}
