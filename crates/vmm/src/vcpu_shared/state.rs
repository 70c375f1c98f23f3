//! The vCPU state machine.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Its physical CPU has yet to set it up.
    Created,
    /// Its VM is not running.
    Free,
    Ready,
    Running,
    /// Waiting for an interrupt, a SIPI, an ioreq's completion, the console or a debugger.
    Blocked,
    /// Set-up or a transition failed. It never runs again.
    Invalid,
}

impl State {
    /// In the order of their numbers.
    pub(super) const ALL: [Self; 6] =
        [Self::Created, Self::Free, Self::Ready, Self::Running, Self::Blocked, Self::Invalid];

    pub fn may_become(self, next: Self) -> bool {
        use State::*;
        matches!(
            (self, next),
            (Created, Free)
                | (Free | Ready | Blocked, Free | Ready | Blocked)
                | (Ready, Running)
                | (Running, Ready | Blocked)
        )
    }
}
