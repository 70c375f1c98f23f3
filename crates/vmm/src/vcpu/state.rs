//! The vCPU state machine.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Its physical CPU has yet to set it up.
    Created,
    /// Its VM is not running.
    Free,
    Ready,
    Running,
    /// Waiting, for the reason in its [`Wait`].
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

/// What a vCPU waits for. It has no stack, so this is all there is to remember.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// One of these signals, after HLT.
    Signal(crate::arch::Signals),
    /// A start-up IPI.
    Startup,
    /// The answer to an I/O request.
    DeviceModel,
    /// Room in the console's queue.
    Console,
    /// The debugger's order to go on.
    Debugger,
    /// The end of its VM, after a crash.
    Shutdown,
}
