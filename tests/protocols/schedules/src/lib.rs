//! The protocols between CPUs, run under shuttle. `docs/isolation-checks.md` says what is covered.

#![cfg(test)]

mod apic_loan;
mod explore;
mod machine;
mod mailbox;
mod shootdown;
mod start;
mod stop;
mod wake_up;
