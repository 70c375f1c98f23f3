//! For the quirk `MASKED_HOST_INTERRUPTS`: takes the interrupts that Bochs keeps waiting while a
//! guest has its own off. The preemption timer ends the guest's run for that.

use bulkhead_hal::Exit;

use super::{
    events,
    vmcs::{self, guest},
};
use crate::cpu::{interrupts, tsc};
use crate::irq::apic;

const POLLS_PER_SECOND: u64 = 1000;
const PROMPT_POLLS_PER_SECOND: u64 = 50_000;
const LEAST_ALLOWANCE: u64 = 64;

pub enum Poller {
    /// About once a millisecond, at no cost to an entry. The timer counts only the guest's own time,
    /// of which one that polls a port has very little, so each allowance is scaled by how long the
    /// last one took to run out.
    Occasional { polled_at: u64, allowance: u64 },
    /// Every 20 µs, because a more important VM waits for those interrupts. Each entry sets the timer.
    Prompt { due: Option<u64> },
}

impl Poller {
    pub fn new(is_prompt: bool) -> Self {
        if is_prompt {
            Self::Prompt { due: None }
        } else {
            Self::Occasional { polled_at: 0, allowance: 0 }
        }
    }

    pub fn is_prompt(&self) -> bool {
        matches!(self, Self::Prompt { .. })
    }

    pub fn before_entry(&mut self) {
        let Self::Prompt { due } = self else { return };
        let allowance = if events::interrupts_are_enabled() {
            *due = None;
            u32::MAX.into()
        } else {
            let now = tsc::now();
            due.get_or_insert(now + tsc::hz() / PROMPT_POLLS_PER_SECOND).saturating_sub(now)
        };
        vmcs::write(guest::VMX_PREEMPTION_TIMER_VALUE, allowance);
    }

    pub fn poll(&mut self) -> Exit {
        match self {
            Self::Occasional { polled_at, allowance } => {
                let (now, period) = (tsc::now(), tsc::hz() / POLLS_PER_SECOND);
                let took = now - core::mem::replace(polled_at, now);
                *allowance = (*allowance * period / took.max(1)).min(period).max(LEAST_ALLOWANCE);
                vmcs::write(guest::VMX_PREEMPTION_TIMER_VALUE, *allowance);
            }
            Self::Prompt { due } => *due = None,
        }
        if events::interrupts_are_enabled() || !apic::has_pending() {
            return Exit::Spurious;
        }
        interrupts::admit();
        Exit::HostInterrupt
    }
}
