//! Passthrough and links, on a fake board.

mod functions;
mod hypercalls;
mod interrupts;
mod links;
mod refusals;
mod rig;
mod screen;
mod service;
mod trees;
