//! MSRs that keep what the guest writes, and leave the hardware alone.
//!
//! MTRRs are among them: the nested table and the guest's PAT alone decide how memory is cached.

use bulkhead_types::msr::*;

use crate::fault::{GpFault, require};
use crate::vcpu::pvclock::Pvclock;

const MTRRS_ENABLED: u64 = 1 << 11;
const FIXED_MTRRS_ENABLED: u64 = 1 << 10;
const WRITE_BACK: u64 = 6;
const RANGE_VALID: u64 = 1 << 11;
const FAST_STRINGS: u64 = 1 << 0;
/// There is no branch trace store, and no precise sampling.
const NO_TRACING: u64 = 0b11 << 11;
/// The variable ranges, the fixed ranges and the default type.
const MTRR_COUNT: usize = 16 + 11 + 1;

pub struct StoredMsrs {
    pub pvclock: Pvclock,
    misc_enable: u64,
    mtrrs: [u64; MTRR_COUNT],
}

impl Default for StoredMsrs {
    /// The values that firmware leaves.
    fn default() -> Self {
        let mut mtrrs = [0; MTRR_COUNT];
        mtrrs[position(IA32_MTRR_DEF_TYPE)] = MTRRS_ENABLED | WRITE_BACK;
        let misc_enable = FAST_STRINGS | NO_TRACING;
        Self { pvclock: Pvclock::default(), misc_enable, mtrrs }
    }
}

fn position(msr: u32) -> usize {
    let fixed = [IA32_MTRR_FIX64K_00000].into_iter().chain(MTRR_FIXED_16K).chain(MTRR_FIXED_4K);
    MTRR_VARIABLE.chain(fixed).take_while(|&other| other != msr).count()
}

fn is_mtrr_type(code: u8) -> bool {
    matches!(code, 0 | 1 | 4 | 5 | 6)
}

pub fn is_valid_pat(value: u64) -> bool {
    const WEAKLY_UNCACHED: u8 = 7;
    value.to_le_bytes().into_iter().all(|code| is_mtrr_type(code) || code == WEAKLY_UNCACHED)
}

impl StoredMsrs {
    pub(super) fn mtrr(&self, msr: u32) -> u64 {
        self.mtrrs[position(msr)]
    }

    pub(super) fn set_mtrr(
        &mut self,
        msr: u32,
        value: u64,
        address_bits: u8,
    ) -> Result<(), GpFault> {
        let page_bits = (1 << address_bits) - 0x1000;
        let has_type_and = |bits: u64| is_mtrr_type(value as u8) && value & !(bits | 0xff) == 0;
        require(match msr {
            IA32_MTRR_DEF_TYPE => has_type_and(MTRRS_ENABLED | FIXED_MTRRS_ENABLED),
            _ if !MTRR_VARIABLE.contains(&msr) => value.to_le_bytes().into_iter().all(is_mtrr_type),
            _ if msr.is_multiple_of(2) => has_type_and(page_bits),
            _ => value & !(page_bits | RANGE_VALID) == 0,
        })?;
        self.mtrrs[position(msr)] = value;
        Ok(())
    }

    pub(super) fn misc_enable(&self) -> u64 {
        self.misc_enable
    }

    pub(super) fn set_misc_enable(&mut self, value: u64) {
        self.misc_enable = value | NO_TRACING;
    }
}
