//! The VMM's tests, on fakes of the machine and of a back end.

mod apic;
mod console;
mod cpu_model;
mod diagnostics;
mod fake;
mod false_delivery;
mod hostile;
mod lifecycle;
mod passthrough;
mod permissions;
mod post_launched;
mod scheduling;
mod script;
mod secure_world;
