//! What a machine check means for the CPU that takes it, and for the memory that it names (SDM
//! volume 3, chapter 17; APM volume 2, chapter 9).

use bitflags::bitflags;

use super::{Identity, MsrChange, Vendor};
use crate::virtualization::{Cpu, vmx::FeatureControl};

const IA32_FEATURE_CONTROL: u32 = 0x3a;
const IA32_MCG_CAP: u32 = 0x179;
const IA32_MCG_EXT_CTL: u32 = 0x4d0;

bitflags! {
    /// IA32_MCG_CAP, without its count of banks.
    #[derive(Clone, Copy)]
    pub struct Capabilities: u64 {
        const MCG_CTL_P = 1 << 8;
        /// Software can recover from some uncorrected errors.
        const SER_P = 1 << 24;
        /// An error can be signalled to one CPU, and not to all.
        const LMCE_P = 1 << 27;
    }

    /// IA32_MCG_STATUS.
    #[derive(Clone, Copy)]
    pub struct GlobalStatus: u64 {
        /// The interrupted code can go on.
        const RIPV = 1 << 0;
        /// The interrupted instruction met the error.
        const EIPV = 1 << 1;
    }

    /// A bank's IA32_MCi_STATUS.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Status: u64 {
        const VAL = 1 << 63;
        /// Uncorrected.
        const UC = 1 << 61;
        const MISCV = 1 << 59;
        const ADDRV = 1 << 58;
        /// The processor's context is corrupt.
        const PCC = 1 << 57;
        /// Intel: the error raised a machine check. Without this bit, nobody has used the data yet.
        const S = 1 << 56;
        /// Intel: a CPU has consumed the bad data.
        const AR = 1 << 55;
        /// AMD: the core consumed poisoned data.
        const POISON = 1 << 43;
    }
}

impl Capabilities {
    pub fn of(cpu: &impl Cpu) -> Self {
        Self::from_bits_truncate(cpu.msr(IA32_MCG_CAP))
    }
}

/// What a bank holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub bank: u8,
    pub status: Status,
    /// 0 unless the status says that it is valid. So is `misc`.
    pub address: u64,
    pub misc: u64,
}

impl Record {
    /// The physical address of memory whose contents are lost. Other addresses in a bank are linear,
    /// or a memory controller's own.
    pub fn lost_memory(&self, vendor: Vendor) -> Option<u64> {
        const PHYSICAL_ADDRESS_MODE: u64 = 2;
        const AMD_ADDRESS: u64 = (1 << 56) - 1;
        let status = self.status;
        if !status.contains(Status::VAL | Status::UC | Status::ADDRV) {
            return None;
        }
        if vendor == Vendor::Amd {
            return status.contains(Status::POISON).then_some(self.address & AMD_ADDRESS);
        }
        let is_physical = self.misc >> 6 & 7 == PHYSICAL_ADDRESS_MODE;
        (status.contains(Status::MISCV | Status::S) && is_physical).then_some(self.address)
    }
}

/// What becomes of the code that a machine check interrupted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It had no part in the error. Intel's CPUs signal most errors to all CPUs.
    GoesOn,
    /// It was a guest, which cannot go on.
    GuestIsLost,
    Fatal(Record),
}

/// `records` are this CPU's valid ones. Some of its banks belong to other CPUs too.
pub fn judge(
    capabilities: Capabilities,
    global: GlobalStatus,
    records: impl Iterator<Item = Record> + Clone,
    in_guest: bool,
) -> Verdict {
    let mut uncorrected = records.filter(|record| record.status.contains(Status::UC));
    if let Some(record) = uncorrected.clone().find(|record| record.status.contains(Status::PCC)) {
        return Verdict::Fatal(record);
    }
    let uncorrected = uncorrected.next();
    // With SER_P, only the CPU that met the error has EIPV (SDM volume 3, 17.9.3). A sibling may see
    // the same record, or have taken it already. Other CPUs give no such promise.
    let met_it = if capabilities.contains(Capabilities::SER_P) {
        global.contains(GlobalStatus::EIPV)
    } else {
        uncorrected.is_some()
    };
    let is_lost = met_it || !global.contains(GlobalStatus::RIPV);
    match uncorrected {
        _ if !is_lost => Verdict::GoesOn,
        _ if in_guest => Verdict::GuestIsLost,
        Some(record) => Verdict::Fatal(record),
        // The CPU that has the record decides.
        None => Verdict::GoesOn,
    }
}

/// What makes this CPU keep to itself an error that only it has met, if it can and firmware lets it.
pub fn local_signalling(cpu: &impl Cpu) -> Option<MsrChange> {
    if Identity::of(cpu).vendor != Vendor::Intel
        || !Capabilities::of(cpu).contains(Capabilities::SER_P | Capabilities::LMCE_P)
    {
        return None;
    }
    let control = FeatureControl::from_bits_retain(cpu.msr(IA32_FEATURE_CONTROL));
    let is_allowed = control.contains(FeatureControl::LOCKED | FeatureControl::LMCE);
    is_allowed.then_some(MsrChange::set(IA32_MCG_EXT_CTL, 1))
}
