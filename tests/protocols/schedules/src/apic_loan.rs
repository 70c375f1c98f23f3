//! Kicks that race with both ends of the loan of an APIC.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bulkhead_hal::{ApicLoan, KickSignal};
use shuttle::thread;
use spin::checked::scheduling_point;

use crate::explore::{begin_race, end_race, exhaust, sample};

/// A physical CPU that has interrupts off, so whatever it is sent stays pending.
#[derive(Default)]
struct Target {
    loan: ApicLoan,
    has_interrupt: AtomicBool,
    has_nmi: AtomicBool,
}

impl Target {
    fn kick(&self) {
        self.loan.kick(|signal| {
            scheduling_point();
            match signal {
                KickSignal::Interrupt => self.has_interrupt.store(true, Relaxed),
                KickSignal::Nmi => self.has_nmi.store(true, Relaxed),
            }
        });
    }

    fn empty_apic(&self) -> bool {
        scheduling_point();
        self.has_interrupt.swap(false, Relaxed)
    }

    fn lend_and_reclaim(&self) {
        self.loan.lend(|| self.empty_apic(), || self.kick());
        scheduling_point();
        assert!(!self.has_interrupt.load(Relaxed), "a kick has reached the guest");
        self.loan.reclaim(|| _ = self.empty_apic());
    }
}

fn race(kickers: usize, loans: usize) {
    let target = Arc::new(Target::default());
    let kicker = |target: Arc<Target>| thread::spawn(move || target.kick());
    let kickers = Vec::from_iter((0..kickers).map(|_| kicker(target.clone())));
    begin_race();
    (0..loans).for_each(|_| target.lend_and_reclaim());
    end_race();
    kickers.into_iter().for_each(|kicker| kicker.join().unwrap());
    assert!(target.has_interrupt.load(Relaxed) || target.has_nmi.load(Relaxed), "a kick is lost");
}

#[test]
fn a_kick_is_never_lost_and_never_reaches_the_guest() {
    exhaust(|| race(1, 2));
}

#[test]
fn three_kicks_at_once_do_not_reach_the_guest_either() {
    sample(|| race(3, 2));
}
