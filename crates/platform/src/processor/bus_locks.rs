//! Makes an instruction fault instead of locking the bus.
//!
//! A locked instruction whose operand crosses a cache line, or is uncached, stops every other CPU's
//! access to memory while it runs (SDM volume 3, 10.1.2.3).

use bitflags::bitflags;

use super::{Identity, MsrChange, intel};
use crate::cpu::{Cpu, EDX, Feature};

const MEMORY_CTRL: u32 = 0x33;
const IA32_CORE_CAPABILITIES: u32 = 0xcf;
const CORE_CAPABILITIES: Feature = Feature::new(7, 0, EDX, 30);
const UC_LOCK_DISABLE: Feature = Feature::new(7, 2, EDX, 6);
// In IA32_CORE_CAPABILITIES.
const HAS_UC_LOCK_DISABLE: u64 = 1 << 4;
const HAS_SPLIT_LOCK_DISABLE: u64 = 1 << 5;

bitflags! {
    /// The kinds of bus lock that can be made to fault, as bits of MEMORY_CTRL.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Faults: u64 {
        const UNCACHED = 1 << 28;
        const SPLIT = 1 << 29;
    }
}

impl Faults {
    pub fn offered_by(cpu: &impl Cpu) -> Self {
        let id = Identity::of(cpu);
        let mut faults = Self::empty();
        if id.is_nested {
            return faults;
        }
        let capabilities =
            if CORE_CAPABILITIES.is_in(cpu) { cpu.msr(IA32_CORE_CAPABILITIES) } else { 0 };
        // Ice Lake has the bit, and no way to say so.
        let is_ice_lake = id.is_intel(&[intel::ICE_LAKE_X, intel::ICE_LAKE_D, intel::ICE_LAKE_L]);
        faults.set(Self::SPLIT, is_ice_lake || capabilities & HAS_SPLIT_LOCK_DISABLE != 0);
        let uncached = UC_LOCK_DISABLE.is_in(cpu) || capabilities & HAS_UC_LOCK_DISABLE != 0;
        faults.set(Self::UNCACHED, uncached);
        faults
    }

    /// What turns them on, or off: firmware may have turned them on.
    pub fn switch(self, on: bool) -> Option<MsrChange> {
        let change = if on { MsrChange::set } else { MsrChange::clear };
        (!self.is_empty()).then(|| change(MEMORY_CTRL, self.bits()))
    }
}
