//! For the quirk `MASKED_HOST_INTERRUPTS`: takes the interrupts that Bochs keeps waiting while a
//! guest has its own off.
//!
//! The preemption timer ends the guest's run about once a millisecond. It counts only the guest's
//! own time, of which one that polls a port has very little, so each allowance is scaled by how long
//! the last one took to run out.

use bulkhead_hal::Exit;

use super::{
    events,
    vmcs::{self, guest},
};
use crate::cpu::{interrupts, tsc};

const POLLS_PER_SECOND: u64 = 1000;
const LEAST_ALLOWANCE: u64 = 64;

#[derive(Default)]
pub struct Poller {
    polled_at: u64,
    allowance: u64,
}

impl Poller {
    pub fn poll(&mut self) -> Exit {
        let (now, period) = (tsc::now(), tsc::hz() / POLLS_PER_SECOND);
        let took = now - core::mem::replace(&mut self.polled_at, now);
        self.allowance = (self.allowance * period / took.max(1)).min(period).max(LEAST_ALLOWANCE);
        vmcs::write(guest::VMX_PREEMPTION_TIMER_VALUE, self.allowance);
        if events::interrupts_are_enabled() {
            return Exit::Spurious;
        }
        interrupts::admit();
        Exit::HostInterrupt
    }
}
