//! The whole device model, over a fake of Linux's driver. Each test plays the guest.

mod block;
mod console;
mod fake;
mod flags;
mod guest;
mod hostile;
mod launch;
mod life;
mod net;
mod properties;
mod released;
mod ring;
mod transport;
