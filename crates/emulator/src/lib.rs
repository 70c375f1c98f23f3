//! x86 instruction emulation and guest paging.

#![no_std]
#![forbid(unsafe_code)]

pub mod state;
