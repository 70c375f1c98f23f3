//! The runtime of the test guests: 64-bit Multiboot kernels that check the machine from inside.
//!
//! A guest is one file in `src/bin` that names its main function with [`guest!`]. It starts in ring 0
//! with interrupts off and the first 8 GiB identity-mapped for every ring. When it returns, the VM
//! stops with status 0 if every check held, and 1 if not.
//!
//! A guest owns its whole machine, and the worst that it can do is fail its test. So ports, MSRs and
//! physical memory have safe wrappers here, which they would not have in a real kernel.

#![no_std]
#![cfg(feature = "bare-metal")]

pub mod apic;
pub mod attack;
pub mod boot;
pub mod check;
pub mod clocks;
pub mod cmos;
pub mod console;
pub mod cpu;
pub mod edu;
pub mod fault;
pub mod interrupts;
pub mod ioapic;
pub mod modes;
pub mod pci;
mod percpu;
pub mod power;
pub mod secure;
pub mod smp;
pub mod time;
