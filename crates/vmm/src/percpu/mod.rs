//! What each physical CPU has one of: a way to be kicked, a timer, and slices of long work.

mod kick;
mod slice;
mod timer;

pub use kick::Kick;
pub use slice::{Progress, Slice, Slicer};
pub use timer::HostTimer;
