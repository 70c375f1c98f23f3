//! Hypercall numbers and structures.

#![no_std]
#![forbid(unsafe_code)]
