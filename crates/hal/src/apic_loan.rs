//! The handshake between a CPU that lends its APIC to a guest and the CPUs that kick it.
//!
//! A kick is an ordinary interrupt, which a guest that has the APIC would take for its own. So it
//! is an NMI during the loan. No kick is lost at either end of the loan, and none reaches the guest.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use bulkhead_types::sync::{AtomicBool, AtomicU32, spin_loop};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KickSignal {
    Interrupt,
    Nmi,
}

/// One for each CPU. Only [`ApicLoan::kick`] is for other CPUs.
#[derive(Default)]
pub struct ApicLoan {
    is_lent: AtomicBool,
    /// CPUs that are about to kick this one, and may have seen `is_lent` still clear.
    kickers: AtomicU32,
}

impl ApicLoan {
    #[inline]
    pub fn is_lent(&self) -> bool {
        self.is_lent.load(Relaxed)
    }

    /// Has `send` send the signal that reaches the hypervisor.
    #[inline]
    pub fn kick(&self, send: impl FnOnce(KickSignal)) {
        self.kickers.fetch_add(1, SeqCst);
        send(if self.is_lent.load(SeqCst) { KickSignal::Nmi } else { KickSignal::Interrupt });
        self.kickers.fetch_sub(1, SeqCst);
    }

    /// Begins the loan. `empty` takes all interrupts that have been sent out of the APIC, and says
    /// whether there was one. That may have been a kick, which `kick_self` then repeats.
    pub fn lend(&self, empty: impl FnOnce() -> bool, kick_self: impl FnOnce()) {
        self.is_lent.store(true, SeqCst);
        while self.kickers.load(SeqCst) != 0 {
            spin_loop();
        }
        if empty() {
            kick_self();
        }
    }

    /// Ends the loan. Kicks stay NMIs until `empty` has thrown away what the guest left pending.
    pub fn reclaim(&self, empty: impl FnOnce()) {
        empty();
        self.is_lent.store(false, SeqCst);
    }
}
