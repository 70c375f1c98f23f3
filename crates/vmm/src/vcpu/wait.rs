//! What a vCPU waits for. It has no stack, so this is all there is to remember.

use bulkhead_hal::PendingEvents;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// One of these events, after HLT.
    Event(PendingEvents),
    Sipi,
    /// The completion of an ioreq.
    Ioreq,
    /// Room in the console's queue.
    Console,
    /// The debugger's order to go on.
    Debugger,
    /// The end of its VM, after a crash.
    Shutdown,
}
