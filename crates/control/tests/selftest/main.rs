//! The self-test on a fake machine of four CPUs, whose guests say and do what a test tells them to.

#[allow(dead_code, reason = "the other test program uses the rest")]
#[path = "../all/fake/mod.rs"]
mod fake;

mod checks;
mod cores;
mod page;
mod rig;
