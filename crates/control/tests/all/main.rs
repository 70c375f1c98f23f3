//! The whole hypervisor above `src`, on fakes of the machine and of a back end.

mod apic;
mod audit;
mod console;
mod cpu_model;
mod diagnostics;
mod fake;
mod hostile;
mod interference;
mod lifecycle;
mod machine_checks;
mod ownership;
mod passthrough;
mod permissions;
mod post_launched;
mod real_boards;
mod ring3;
mod scheduling;
mod script;
mod secure_world;
mod transitions;
