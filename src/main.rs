//! The Bulkhead hypervisor.
//!
//! It passes through detect, start-up and operational mode, and ends in termination. Detect and
//! start-up go on after a problem for as long as they can, so that one boot names every cause.

#![no_std]
#![no_main]

extern crate alloc;

mod guest;
mod host;
mod scenario;
mod svm;
mod vmx;

use alloc::string::ToString;

use bulkhead_platform::multiboot::{self, BootInfo};
use bulkhead_scenario::{Hypervisor, Mitigations};

use host::{Causes, Machine, Memory, clock, frames, image, ram, smp, termination};

/// Runs on the boot CPU, once the image is where it will stay.
fn main(info: Result<BootInfo, multiboot::Error>) -> ! {
    // Detect.
    let info = info.unwrap_or_else(|error| termination::fail([error]));
    let mut causes = Causes::default();
    let memory = Memory::take_over(&info, &mut causes);
    let scenario = causes.note(scenario::find(&memory.modules));
    let defaults = Hypervisor::default();
    let settings = scenario.as_ref().map_or(&defaults, |s| &s.hypervisor);
    let machine = Machine::detect(&info, memory, settings, &mut causes);
    let extension = guest::detect().map_err(|missing| causes.extend(missing));
    let mitigate = settings.mitigations == Mitigations::Auto;
    let backend = extension.ok().map(|found| guest::choose(found, mitigate));
    backend.inspect(|backend| log::info!("{backend}"));

    // Start-up.
    let failed_cpus = smp::start(&machine.apic_ids, move || {
        backend.map_or(Ok(()), |backend| {
            backend.enable().map_err(|e| e.to_string())
        })
    });
    let _scenario = scenario.map(|s| scenario::fit(s, machine, failed_cpus, &mut causes));
    report_start_up();
    causes.check();

    // Operational.
    smp::run_everywhere(|| termination::finish(true))
}

fn report_start_up() {
    let loading = ram::loading_ticks();
    log::info!(
        "start-up took {} us, and loading guests {} us; the hypervisor keeps {} KiB",
        clock::to_micros(clock::now() - image::entered_at() - loading),
        clock::to_micros(loading),
        frames::kept_bytes() / 1024,
    );
}
