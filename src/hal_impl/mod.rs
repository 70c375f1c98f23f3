//! The traits of `bulkhead-hal`, for the real machine.

mod hardware;
mod host;
mod maintenance;

pub use hardware::BoardDevices;
pub use maintenance::WholeMachine;
