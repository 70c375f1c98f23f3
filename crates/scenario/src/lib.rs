//! The scenario model, its validation and its boot-time encoding.

#![no_std]
#![forbid(unsafe_code)]
