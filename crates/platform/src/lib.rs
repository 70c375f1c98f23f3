//! What firmware says about the machine, parsed and checked.

#![no_std]
#![forbid(unsafe_code)]
