//! The instruction of a post-launched VM's vCPU that waits for the device model.
//!
//! A vCPU has no stack to wait on. So the instruction is suspended, and run again once its ioreq
//! is complete. A journal then replays the accesses that were already made, so that no device sees
//! one twice.

use bulkhead_emulator::Suspended;
use bulkhead_hal::Exit;

use crate::vm::{Access, IoreqSlot};

/// No instruction makes more accesses than this between two points where it can be restarted.
const JOURNAL_SIZE: usize = 16;

#[derive(Default)]
pub struct Ioreq {
    /// The accesses of the current instruction, with their results.
    journal: [Option<(Access, u64)>; JOURNAL_SIZE],
    recorded: usize,
    replayed: usize,
    /// The access that the device model has now.
    in_flight: Option<(IoreqSlot, Access)>,
    /// The VM exit to handle again.
    exit: Option<Exit>,
    /// The instruction, if it is the emulator that runs it.
    suspended: Option<Suspended>,
}

impl Ioreq {
    /// The instruction that made the latest accesses will not be run again.
    #[inline(always)]
    pub fn end_instruction(&mut self) {
        (self.recorded, self.replayed) = (0, 0);
        self.suspended = None;
    }

    /// The result of an access that an earlier run of the instruction has made.
    pub fn replay(&mut self, access: Access) -> Option<u64> {
        match self.journal[..self.recorded].get(self.replayed)? {
            Some((recorded, value)) if *recorded == access => {
                self.replayed += 1;
                Some(*value)
            }
            // The Service VM has lent or taken back the memory under an operand.
            _ => {
                self.recorded = self.replayed;
                None
            }
        }
    }

    pub fn record(&mut self, access: Access, value: u64) {
        if let Some(entry) = self.journal.get_mut(self.recorded) {
            *entry = Some((access, value));
            self.recorded += 1;
            self.replayed = self.recorded;
        }
    }

    /// With no slot, the VM is being destroyed, and no completion ever comes.
    pub fn await_completion(&mut self, slot: Option<IoreqSlot>, access: Access) {
        self.in_flight = slot.map(|slot| (slot, access));
    }

    /// Returns whether the ioreq is complete. Its state decides: a notification is only a hint.
    pub fn take_completion(&mut self) -> bool {
        let Some((slot, access)) = self.in_flight else { return false };
        let Some(value) = slot.take_value() else { return false };
        self.record(access, value & access.width.mask());
        (self.replayed, self.in_flight) = (0, None);
        true
    }

    pub fn suspend_instruction(&mut self, instruction: Suspended) {
        self.suspended = Some(instruction);
    }

    pub fn suspend_exit(&mut self, exit: Exit) {
        self.exit = Some(exit);
    }

    /// What there is to go on with, now that the ioreq is complete.
    #[inline]
    pub fn take_suspended(&mut self) -> Option<(Exit, Option<Suspended>)> {
        Some((self.exit.take()?, self.suspended.take()))
    }

    /// Drops a suspended instruction, for a vCPU that is reset.
    pub fn abandon(&mut self) {
        self.exit = None;
        self.end_instruction();
    }
}
