//! Every emulated device, under any sequence of accesses, time and input.

#![no_main]

#[path = "../../crates/devices/tests/all/hostile.rs"]
mod hostile;
#[allow(dead_code, reason = "the tests use more of it")]
#[path = "../../crates/devices/tests/all/machine.rs"]
mod machine;

libfuzzer_sys::fuzz_target!(|script: &[u8]| hostile::play(script));
