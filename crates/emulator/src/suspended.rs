//! An instruction that waits for a device.
//!
//! Meanwhile other vCPUs, and the device itself, may change its bytes, its page tables and its
//! operands in RAM. If the next attempt read them again it could make other accesses, or fault
//! after a device has acted. So it goes on with what the first one found, as a CPU would.

use crate::{
    Machine, Stop,
    context::EmulationContext,
    fetch::Fetched,
    memory::Place,
    paging::Access,
    plain_move::Move,
    state::{CpuState, Register},
};

/// No instruction has more operands in memory, its stack slot included.
const MAX_OPERANDS: usize = 2;

/// All that is needed to go on with an instruction once its device has answered.
pub struct Suspended(pub(crate) Rest);

#[expect(clippy::large_enum_variant, reason = "an exit must not allocate")]
pub(crate) enum Rest {
    Move(Move),
    Instruction(Fetched, OperandCache),
}

impl Suspended {
    /// Makes the next attempt. The registers must be as the last one left them.
    pub fn resume(self, machine: &mut impl Machine) -> Result<(), Stop> {
        match self.0 {
            Rest::Move(plain) => plain.run(machine, machine.cpu().get(Register::Rip)),
            Rest::Instruction(fetched, cache) => {
                EmulationContext { cache, ..EmulationContext::new(machine) }.execute(fetched)
            }
        }
    }
}

/// What an instruction, or one iteration of it, has learnt from RAM about its operands.
#[derive(Clone, Copy, Default)]
pub(crate) struct OperandCache {
    /// By linear address, size and use.
    pub places: Memo<(u64, usize, Access), Place>,
    /// Only the bytes that lie in RAM.
    pub contents: Memo<Place, u128>,
}

#[derive(Clone, Copy)]
pub(crate) struct Memo<K, V>([Option<(K, V)>; MAX_OPERANDS]);

impl<K: Copy, V: Copy> Default for Memo<K, V> {
    fn default() -> Self {
        Self([None; MAX_OPERANDS])
    }
}

impl<K: Copy + PartialEq, V: Copy> Memo<K, V> {
    pub fn get(&self, key: K) -> Option<V> {
        self.0.iter().flatten().find(|(known, _)| *known == key).map(|&(_, value)| value)
    }

    /// Keeps `value`, and gives it back.
    pub fn keep(&mut self, key: K, value: V) -> V {
        if let Some(free) = self.0.iter_mut().find(|entry| entry.is_none()) {
            *free = Some((key, value));
        }
        value
    }
}
