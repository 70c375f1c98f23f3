//! The system calls that have no safe interface, and a trait over the privileged ones.
//!
//! All `unsafe` code is here.

pub mod driver;
mod hsm;
mod ram;
mod tap;
mod vectored;

use std::io;

pub use hsm::Hsm;
pub use ram::Ram;
pub use vectored::{read_vectored, write_vectored};

fn check(result: impl TryInto<usize>) -> io::Result<usize> {
    result.try_into().map_err(|_| io::Error::last_os_error())
}
