//! What other CPUs leave for a vCPU, without a lock and without waiting for an answer.

use core::sync::atomic::Ordering::SeqCst;

use bitflags::bitflags;
use bulkhead_types::sync::AtomicU64;

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Requests: u32 {
        /// The VM has started, stopped or ended: follow it.
        const FOLLOW_VM = 1 << 0;
        const FLUSH_TLB = 1 << 1;
        const INIT = 1 << 2;
        const SIPI = 1 << 3;
        const NMI = 1 << 4;
        /// Vectors wait to go into the IRR.
        const INTERRUPT = 1 << 5;
        /// The IOAPIC passes on an interrupt of the PICs.
        const EXTINT = 1 << 6;
        /// The debugger has a new order.
        const DEBUGGER = 1 << 7;
        /// Another NMI has come before the first was delivered. A real CPU would have taken the
        /// first at once, and latched this one.
        const SECOND_NMI = 1 << 8;
        /// What it waits for may have come.
        const WAKE = 1 << 9;

        /// Those that another CPU waits for. They are served even while the vCPU cannot run.
        const AWAITED = Self::FOLLOW_VM.bits() | Self::FLUSH_TLB.bits() | Self::DEBUGGER.bits();
    }
}

impl Requests {
    /// These and the `later` ones together.
    pub(crate) fn then(self, later: Self) -> Self {
        let both = self | later;
        if (self & later).contains(Self::NMI) { both | Self::SECOND_NMI } else { both }
    }
}

/// A set of vectors that any CPU can add to.
#[derive(Default)]
pub struct VectorSet([AtomicU64; 4]);

impl VectorSet {
    pub fn insert(&self, vector: u8) {
        self.0[usize::from(vector / 64)].fetch_or(1 << (vector % 64), SeqCst);
    }

    /// Empties the set as it is iterated.
    pub fn drain(&self) -> impl Iterator<Item = u8> {
        let words = self.0.iter().zip(0u8..).filter(|(word, _)| word.load(SeqCst) != 0);
        words.flat_map(|(word, index)| {
            let mut bits = word.swap(0, SeqCst);
            core::iter::from_fn(move || {
                let bit = bits.checked_ilog2()?;
                bits ^= 1 << bit;
                Some(index * 64 + bit as u8)
            })
        })
    }
}
