//! Boards that we cannot try, as the tables that their firmware would give.

mod acpi;
mod amd_vi;
mod clocks;
mod firmware;
mod memory;
mod multiboot;
mod processor;
mod rtc;
mod screen;
mod serial;
mod sgx;
