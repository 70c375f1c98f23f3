//! Kernel formats, and a guest's memory map and ACPI tables.

#![no_std]
#![forbid(unsafe_code)]
