//! x86 instruction emulation and guest paging.
//!
//! The hardware runs nearly every instruction of a guest. This crate runs the rest: those that
//! touch an emulated device or a control register, and task switches. It sees the guest through
//! [`Machine`], trusts nothing that it reads there, and does a bounded amount of work in each call.

#![no_std]
#![forbid(unsafe_code)]

mod alu;
mod arithmetic;
mod context;
mod descriptor;
mod execute;
mod fetch;
mod machine;
mod memory;
mod operand;
mod paging;
mod plain_move;
mod sse;
mod string;
mod suspended;
mod system;
mod task;

pub use bulkhead_types::cpu_state as state;
use bulkhead_types::ram;
pub use context::retire;
pub use execute::emulate;
pub use fetch::{code_address, hypercall_length, instruction_length, software_interrupt, warm_up};
pub use machine::{Machine, Pending, Stop, Unsupported};
pub use paging::Paging;
pub use plain_move::emulate_mmio;
pub use ram::{Page, Ram, read_page, write_page};
pub use state::TaskSwitchCause;
pub use suspended::Suspended;
pub use task::{GateEvent, switch_task};
