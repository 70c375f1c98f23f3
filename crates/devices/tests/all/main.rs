//! Every device, driven through a bus as a guest would drive it.

mod bus;
mod chardev;
mod hostile;
mod ioapic;
mod machine;
mod pic;
mod pit;
mod power;
mod properties;
mod rtc;
mod uart;
