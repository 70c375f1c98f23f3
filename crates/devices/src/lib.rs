//! The bus and every emulated device.

#![no_std]
#![forbid(unsafe_code)]
