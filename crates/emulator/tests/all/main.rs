//! The emulator on a fake machine, and beside the host's own CPU.

mod debug;
mod fake;
mod host_cpu;
mod hostile;
mod instructions;
mod like_the_host;
mod paging;
mod tasks;
mod waiting;
