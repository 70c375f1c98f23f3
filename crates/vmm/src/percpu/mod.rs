//! What each physical CPU has one of: a way to be kicked, and a timer.

mod kick;
mod timer;

pub use kick::Kick;
pub use timer::HostTimer;
