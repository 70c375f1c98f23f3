//! What a VM can and cannot cost a more important one. The bench measures this in Bochs; here is
//! what Bochs cannot run, and what is easier to pin down on fakes.

mod console;
mod devices;
mod priorities;
mod quotas;
mod stalls;
